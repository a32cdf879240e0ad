import itertools

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal

from hybrid_ssm.features.lpc import correlations
from hybrid_ssm.tasks.coding.predictors import PredictorBank, error_filter, spread_out, yule_walker


def frames_of(samples, order, hop=80):
    r = torch.from_numpy(correlations(samples, 8000, hop, order, 1e-5))
    return r, torch.zeros(len(r), dtype=torch.int64)


def run_em(bank, r, groups, epochs):
    objectives = []
    for _ in range(epochs):
        statistics = bank.expect(r, groups)
        objectives.append(float(statistics["log_likelihood"] + bank.log_prior()))
        bank.maximise(statistics)
    return np.array(objectives)


def test_yule_walker_equals_levinson():
    r = frames_of(np.random.default_rng(0).normal(size=80).cumsum(), 6)[0][0]
    assert_allclose(
        yule_walker(r)[0], linalg.solve_toeplitz(r[:-1].numpy(), r[1:].numpy()), atol=1e-9
    )


def test_em_recovers_two_predictors_and_their_chain_whatever_the_gains():
    random, truth = np.random.default_rng(0), np.array([[-0.6, -0.5], [1.2, -0.7]])
    pieces = [
        signal.lfilter([10 ** random.uniform(-1, 0)], [1, *-truth[i % 2]], random.normal(size=2000))
        for i in range(40)
    ]
    r, groups = frames_of(np.concatenate(pieces), 2, hop=200)
    bank = PredictorBank([0, 0], 2, 200)
    bank.predictors += torch.tensor([[-0.1, 0], [0.1, 0]])
    objectives = run_em(bank, r, groups, 8)
    assert (np.diff(objectives) > -1e-8).all()
    assert_allclose(bank.predictors, truth, atol=0.03)
    assert_allclose(bank.transition, [[0.9, 0.1], [0.1, 0.9]], atol=0.01)
    modes = bank.minimum_risk_modes(r, groups, weights=0 * r[:, 0])
    assert modes.tolist() == np.repeat(np.arange(40) % 2, 10).tolist()
    assert_allclose(bank.chain(1).transition[0, 1], 0.1 / 200, rtol=0.1)


@given(st.floats(0, np.pi), st.sampled_from([np.sign, np.abs, np.positive]), st.integers(1, 900))
def test_predictors_are_stable_on_tones_silence_and_too_few_frames(frequency, shape, length):
    r, groups = frames_of(np.pad(shape(np.cos(frequency * np.arange(length))), (0, length)), 10)
    bank = PredictorBank([0] * 6 + [1] * 2, 10, 80)
    bank.initialise(r, groups, seed=0)
    objectives = run_em(bank, r, groups, 3)
    assert (np.diff(objectives) > -1e-6).all()
    assert max(abs(np.roots(taps)).max() for taps in error_filter(bank.predictors)) < 1
    assert sorted(bank.levels.tolist()) == list(range(8))


@given(st.integers(1, 7), st.integers(0, 999))
def test_no_swap_of_levels_lessens_the_harm(K, seed):
    harm = np.random.default_rng(seed).exponential(size=(K, K)) ** 3
    harm += harm.T
    pairs = list(itertools.combinations(range(K), 2))

    def cost(levels):
        return sum(harm[i, j] / (levels[i] - levels[j]) ** 2 for i, j in pairs)

    levels = spread_out(torch.from_numpy(harm)).numpy()
    assert sorted(levels) == list(range(K))
    for i, j in pairs:
        swapped = levels.copy()
        swapped[[i, j]] = levels[[j, i]]
        assert cost(swapped) >= cost(levels) - 1e-8 * harm.sum()
