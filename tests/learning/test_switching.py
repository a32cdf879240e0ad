import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import hybrid_ssm as hs
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.learning.switching import expect
from tests.inference.oracle import (
    agree,
    along,
    close,
    conditioned,
    randn,
    random_model,
    random_switching,
    with_gaps,
)
from tests.inference.switching.gallery import GALLERY, scaled, switching

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OBSERVED = ["H", "d", "R", "m0", "P0"]


def autoregression(F, Q, stay, R=0.0):
    return switching(scaled([[1]], *F), scaled([[1]], *Q), [[1]], [[R]], stay)


def error(model, truth):
    """The largest error in a coefficient, a noise's log-deviation or a transition."""

    def table(each):
        rows = each.modes.F.flatten(), each.modes.Q.flatten().log() / 2, each.transition.diag()
        return torch.stack(rows)[:, rows[0].argsort()]

    return (table(model) - table(truth)).abs().max()


@pytest.mark.parametrize("R", [0, 0.1], ids=["exact", "noisy"])
def test_a_two_regime_autoregression_is_recovered(R):
    truth = autoregression((0.9, -0.5), (0.25, 1), (0.97, 0.93), R)
    start = autoregression((0.3, 0.1), (2, 2), (0.7, 0.7), R)
    y = hs.sample(truth, 500, 8).observations
    fit = hs.fit_switching(start, y, frozen=[*OBSERVED, "u"], iterations=40)
    assert error(fit.model, truth) < 0.07 < 0.6 < error(start, truth)
    assert fit.log_likelihoods[-1] > hs.gpb2_filter(truth, y).log_likelihood.sum()
    assert fit.log_likelihoods.diff().min() > (-0.01 if R else -1e-4)


def test_without_observation_noise_the_fit_is_statsmodels():
    y = hs.sample(autoregression((0.9, -0.5), (0.25, 1), (0.97, 0.93)), 400).observations[0, :, 0]
    start = autoregression((0.6, -0.1), (1, 1), (0.8, 0.8))
    ours = hs.fit_switching(start, y, frozen=[*OBSERVED, "u"], iterations=40).model
    peer = MarkovRegression(y[1:].numpy(), 2, "n", y[:-1].numpy(), switching_variance=True)
    theirs = peer.fit([0.8, 0.2, 0.6, -0.1, 1, 1]).params
    # Its first mode is drawn from the chain's steady state, and ours is learned.
    close(
        torch.cat([ours.transition[:, 0], *(v.flatten() for v in (ours.modes.F, ours.modes.Q))]),
        theirs,
        0.01,
    )


@pytest.mark.parametrize(
    "truth",
    [
        autoregression((0.9, -0.5), (1, 1), (0.97, 0.93), 0.1),
        autoregression((0.7, 0.7), (0.1, 3), (0.97, 0.93), 0.1),
        GALLERY["boom and slump"],
    ],
    ids=["dynamics", "noise", "level"],
)
def test_without_a_start_the_modes_are_found(truth):
    (_, y, _), (_, new, modes) = (hs.sample(truth, 300, 6) for _ in range(2))
    fitted = hs.fit_switching(
        None, with_gaps(y, 0.05), frozen=["H", "d", "P0"], iterations=20
    ).model
    ours, best = (hs.gpb2_smoother(model, new) for model in (fitted, truth))
    assert (best.log_likelihood - ours.log_likelihood).mean() / 300 < 0.015
    hits = [(each.mode_probs.argmax(2) == modes).double().mean() for each in (ours, best)]
    assert max(hits[0], 1 - hits[0]) > hits[1] - 0.02


def test_the_statistics_of_two_frames_are_those_of_all_paths():
    model, y = random_switching(2, 2, 3), randn(2, 3)
    y[1, 0] = torch.nan
    sums = expect(model, Frames.read(torch.cat([y, randn(1, 3)])[None], [2]))
    paths = list(itertools.product(range(2), repeat=2))
    each = [conditioned(along(model.modes, path), y) for path in paths]
    chain = (model.initial[:, None] * model.transition).flatten().log().numpy()
    weights = softmax(chain + [part[2] for part in each])
    close(sums["transitions"], weights.reshape(2, 2))
    terms = {
        "start": {0: [0, 1]},
        "dynamics": {1: [0, 1, 2, 3]},
        "observation": {0: [0, 1, 4, 5, 6], 1: [2, 3, 7, 8, 9]},
    }
    for part, indices in terms.items():
        expected = np.zeros(sums[part].shape)
        for (t, index), (path, weight, (mean, cov, _)) in itertools.product(
            indices.items(), zip(paths, weights, each, strict=True)
        ):
            z = np.r_[1, mean[index] - sums[f"{part}_origin"].numpy()]
            expected[path[t]] += weight * (
                np.outer(z, z) + np.pad(cov[np.ix_(index, index)], (1, 0))
            )
        close(sums[part], expected, 1e-7)


def test_one_mode_is_fit_linear():
    model, y, lengths = random_model(), with_gaps(randn(5, 12, 2)), [12, 1, 7, 12, 9]
    ours = hs.fit_switching(hs.Switching(model, [[1]], [1]), y, lengths, iterations=3)
    theirs = hs.fit_linear(model, y, lengths, iterations=3)
    agree(ours.model.modes, theirs.model, 1e-7)
    close(ours.log_likelihoods, theirs.log_likelihoods)


def test_a_trackers_noises_are_learned_with_its_chain_frozen():
    truth = GALLERY["manoeuvres"]
    y = hs.sample(truth, 200, 10).observations
    start = replace(truth, modes=replace(truth.modes, Q=scaled(np.eye(2), 0.05, 0.3), R=[[4]]))
    frozen = ["F", "u", "H", "d", "m0", "P0", "transition", "initial"]
    fitted = hs.fit_switching(start, y, frozen=frozen, iterations=40).model
    assert torch.equal(fitted.transition, truth.transition) and fitted.modes.F.ndim == 2
    close(fitted.modes.R, [[1]], 0.07)
    assert fitted.modes.Q[0, 1, 1] < 0.02 and 0.6 < fitted.modes.Q[1, 1, 1] < 1.7


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (autoregression((0.5, 0.5), (1, 1), (0.9, 0.9)), "mode 1 is the same as mode 0"),
        (switching([[0.5]], [[1]], [[1]], [[0]], u=[[0], [1e3]]), "mode 1 takes no frame"),
    ],
)
def test_modes_that_were_not_learned_are_reported(start, message):
    with pytest.warns(UserWarning, match=message):
        hs.fit_switching(start, randn(200), frozen=OBSERVED, iterations=3)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (random_model, {}, "start: expected a Switching"),
        (random_switching, {"modes": 3}, "modes: expected none, since there is a start"),
        (random_switching, {"frozen": ["A"]}, "frozen: 'A' is unknown.*transition"),
        (lambda: random_switching(leading=(2,)), {}, r"F: expected the shape \(3, 3\) or"),
        (lambda: None, {"modes": 0}, "modes: expected a whole number"),
    ],
)
def test_bad_arguments_are_named(start, options, message):
    with pytest.raises(hs.InputError, match=message):
        hs.fit_switching(start(), randn(2, 5, 2), **options)


def test_without_a_count_it_converges_where_many_plain_steps_lead():
    y = hs.sample(autoregression((0.9, -0.5), (0.25, 1), (0.97, 0.93), 0.1), 300, 2).observations
    start = autoregression((0.3, 0.1), (2, 2), (0.7, 0.7), 1)
    options = {"frozen": ["H", "d", "m0", "P0", "u", "initial"]}
    fit, plain = (hs.fit_switching(start, y, iterations=k, **options) for k in (None, 80))
    assert fit.converged and len(fit.log_likelihoods) < 60
    assert fit.log_likelihoods.max() > plain.log_likelihoods[-1] - 0.01
    assert error(fit.model, plain.model) < 0.02 and torch.equal(fit.model.initial, start.initial)
