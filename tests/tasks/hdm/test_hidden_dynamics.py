import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.tasks.hdm.survivors import search
from tests.tasks.hdm.cases import generate, random_case, step


@given(seed=st.integers(0, 99), frames=st.integers(1, 40), networks=st.integers(1, 3))
def test_the_scan_equals_the_recursion(seed, frames, networks):
    model, _, phones = random_case(seed, networks=networks, lengths=(frames,))
    assert_close(model.generate(phones)[0], generate(model, phones[0]))


def test_with_a_linear_map_the_smoother_conditions_one_joint_gaussian(backend):
    model, frames, phones = random_case(hidden=0, lengths=(6,))
    said, y = phones[0], frames.values.flatten()
    seen = ~y.isnan()

    def states(noise):
        z = [model.z0]
        for phone, kick in zip(said, noise.view(6, -1), strict=True):
            z.append(step(model, phone, z[-1]) + model.Q.sqrt() * kick)
        return torch.stack(z[1:])

    def outputs(noise):
        return model.network(states(noise), model.network_of[said]).flatten()[seen]

    zero = torch.zeros(12).double()
    A, H = (torch.autograd.functional.jacobian(f, zero) for f in (states, outputs))
    S = H @ H.T + model.R[model.network_of[said]].flatten()[seen].diag()
    gain, y = H.T @ S.inverse(), y[seen]
    found = model.infer(frames, phones, smoothed=True, backend=backend)
    assert_close(found.means[0], states(gain @ (y - outputs(zero))))
    assert_close(found.covs[0], A @ (torch.eye(12) - gain @ H) @ A.mT)
    assert_close(found.log_likelihood[0], MultivariateNormal(outputs(zero), S).log_prob(y))


def test_without_memory_the_search_finds_the_best_of_all_boundaries(backend):
    model, frames, _ = random_case(lengths=(13,))
    model, said = model._replace(phi=0 * model.phi), torch.tensor([2, 0, 1])
    durations = [d for d in itertools.product(range(3, 8), repeat=3) if sum(d) == 13]
    paths = torch.stack([said.repeat_interleave(torch.tensor(d)) for d in durations])
    copies = Frames.read(frames.values.expand(len(paths), -1, -1), None)
    scores = model.infer(copies, paths, smoothed=False).log_likelihood
    found = search(model, frames, [said.tolist()], backend)
    assert_close(found.log_likelihood[0], scores.max())
    assert torch.equal(found.phones[0], paths[scores.argmax()])


@given(seed=st.integers(0, 99), loop=st.booleans())
def test_the_back_ends_agree_and_the_score_is_the_filters_along_the_path(seed, loop):
    model, frames, _ = random_case(seed, lengths=(17, 5, 1), gaps=False)
    said = None if loop else [[0, 2, 1, 0], [1, 0, 2], [2]]
    found = search(model, frames, said, "native")
    assert_close(found, search(model, frames, said, "torch"))
    along = model.infer(frames, found.phones, smoothed=False).log_likelihood
    entries = (along - found.log_likelihood) / math.log(3)
    assert_close(entries, entries.round() * loop)


def test_every_build_recognises_a_clear_utterance(instruction_set):
    model, _, _ = random_case(m=8)
    phones = torch.tensor([1, 0, 2, 1]).repeat_interleave(torch.tensor([5, 7, 4, 6]))
    model = model._replace(Q=1e-6 * model.Q, R=1e-3 * model.R)
    frames = Frames.read(generate(model, phones)[None], None)
    for said in (None, [[1, 0, 2, 1]]):
        assert torch.equal(search(model, frames, said, "native").phones[0], phones)


def test_more_phones_than_frames_are_refused():
    model, frames, _ = random_case(lengths=(2,))
    with pytest.raises(InputError, match="3 phones do not fit into 2 frames"):
        search(model, frames, [[0, 1, 2]])
