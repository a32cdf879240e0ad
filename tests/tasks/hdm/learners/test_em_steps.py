import pytest
import torch
from torch.testing import assert_close

from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.tasks.hdm.learners.em_steps import cubature_states, maximise_dynamics, moments
from tests.tasks.hdm.cases import random_case


def expected_squares(model, frames, phones, smoothed, phi, targets):
    """``(n,)``: the expected squared error of the steps, summed frame by frame."""
    total = 0
    for b, t in frames.valid.nonzero():
        j, before = phones[b, t], smoothed.means[b, t - 1] if t else model.z0
        total += (smoothed.means[b, t] - phi[j] * before - (1 - phi[j]) * targets[j]) ** 2
        total += smoothed.variances[b, t]
        if t:
            total += phi[j] ** 2 * smoothed.variances[b, t - 1]
            total -= 2 * phi[j] * smoothed.cross_covs[b, t].diag()
    return total


@pytest.mark.parametrize("known", [None, "phi", "targets"])
def test_the_m_step_is_optimal_given_what_is_known(known):
    model, frames, phones = random_case(lengths=(60, 40, 1))
    smoothed = model.infer(frames, phones, smoothed=True, lag_one=True)
    spreads = {"phi": 0.3, "targets": 2.0} | ({known: 0.0} if known else {})
    spread = model._replace(**{k: torch.full_like(model.phi, v) for k, v in spreads.items()})
    new = maximise_dynamics(model, moments(model, frames, phones, smoothed), model, spread)

    found = {name: getattr(new, name).clone().requires_grad_() for name in spreads}
    squares = expected_squares(model, frames, phones, smoothed, **found)
    assert_close(new.Q, squares / frames.lengths.sum())
    (squares / model.Q).sum().backward()
    for name, value in found.items():
        moved = value - getattr(model, name)
        assert moved.any() == (name != known)
        if name != known:
            assert (value.grad + 2 * moved / spreads[name] ** 2).abs().max() < 1e-6


def test_a_phone_without_frames_gets_its_prior():
    model, frames, phones = random_case()
    phones = phones % 2
    sums = moments(model, frames, phones, model.infer(frames, phones, smoothed=True, lag_one=True))
    mean = model._replace(phi=model.phi / 2, targets=model.targets + 5)
    new = maximise_dynamics(model, sums, mean, model._replace(targets=model.phi))
    assert_close((new.phi[2], new.targets[2]), (mean.phi[2], mean.targets[2]))


def test_a_round_of_cubature_points_has_the_beliefs_moments():
    mean, root = torch.randn(3).double(), torch.randn(3, 3).double()
    belief = Posterior(means=mean.expand(1, 6, 3), covs=(root @ root.T).expand(1, 6, 3, 3))
    points = cubature_states(belief)[0]
    assert_close((points.mean(0), points.T.cov(correction=0)), (mean, root @ root.T))
