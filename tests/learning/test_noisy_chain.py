import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from hybrid_ssm.inference.markov.noisy_chain import NoisyChain
from hybrid_ssm.learning.noisy_chain import fit_chain, rough_noise
from tests.tasks.coding.cases import path_posteriors

A = np.array([[0.95, 0.04, 0.01], [0.02, 0.9, 0.08], [0.03, 0.0, 0.97]])
LEVELS, NOISE = np.array([-0.3, 1.25, 2.4]), 0.5


@pytest.fixture(scope="module")
def stream():
    random, modes, bounds = np.random.default_rng(0), [0], A.cumsum(1)
    for draw in random.random(19_999):
        modes.append(np.searchsorted(bounds[modes[-1]], draw))
    return (LEVELS[modes] + random.normal(0, NOISE, len(modes))).reshape(2, -1)


def start(levels=(0, 1, 2)):
    K = len(levels)
    return NoisyChain(0.5 * np.eye(K) + 0.5 / K, np.full(K, 1 / K), levels, 1.0)


def test_transitions_levels_and_noise_are_recovered_with_levels_lost(stream):
    y = stream.copy()
    y[:, ::7], y[1, 9000:] = np.nan, 1e30
    found = fit_chain(start(), y, [10_000, 9000])
    assert_allclose(found.transition, A, atol=0.02)
    assert_allclose(found.levels, LEVELS, atol=0.04)
    assert found.noise == pytest.approx(NOISE, abs=0.02)


def test_one_step_equals_the_update_from_all_paths():
    y, before = np.array([0.2, 1.4, 0.9, 2.5, -0.4]), start()
    paths, posteriors = path_posteriors(before, y)
    visits, weights = np.eye(3)[paths], posteriors[-1]
    probs = np.einsum("p,ptk->tk", weights, visits)
    counts = np.einsum("p,pti,ptj->ij", weights, visits[:, :-1], visits[:, 1:])
    counts += before.transition.numpy()
    levels = (y @ probs + before.levels.numpy()) / (probs.sum(0) + 1)
    after = fit_chain(before, y[None], iterations=1)
    assert_allclose(after.transition, counts / counts.sum(1, keepdims=True))
    assert_allclose(after.levels, levels)
    assert_allclose(after.noise**2, (probs * (y[:, None] - levels) ** 2).sum() / len(y))


def test_a_mode_that_is_never_visited_keeps_its_parameters(stream):
    before = start((0, 1, 2, 50))
    after = fit_chain(before, stream[:, :2000])
    assert after.levels[3] == pytest.approx(50)
    assert_allclose(after.transition[3], before.transition[3])


def test_the_rough_noise_ignores_changes_of_level():
    y = 5 * torch.arange(100).repeat_interleave(200) + 0.7 * torch.randn(20_000)
    assert rough_noise(y) == pytest.approx(0.7, rel=0.03)
