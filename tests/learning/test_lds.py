from dataclasses import replace

import numpy as np
import pykalman
import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.learning import lds
from hybrid_ssm.learning.expectations import origins_of
from hybrid_ssm.learning.lds_start import guess
from tests.inference.oracle import (
    RANKS,
    agree,
    close,
    conditioned,
    eye,
    mapped,
    randn,
    random_model,
    with_gaps,
)


def step(model, y, lengths=None, **options):
    return hs.fit_linear(model, y, lengths, iterations=1, **options).model


def expect(model, y, lengths=None, **options):
    """Statistics that add up over batches."""
    origins = options.pop("origins", origins_of(model))
    return lds.expect(model, Frames.read(y, lengths), origins=origins, **options)


def never_falls(log_likelihoods, slack=1e-9):
    assert (log_likelihoods.diff() > -slack * log_likelihoods[1:].abs()).all()


def eigenvalues(model):
    return np.sort_complex(np.linalg.eigvals(model.F.numpy()))


@pytest.mark.parametrize("gaps", [[], [0, 7, 8]], ids=["complete", "lost frames"])
def test_one_step_equals_pykalmans(gaps):
    # pykalman fits an offset after its matrix, not with it, so both hold the offsets still.
    model, y = random_model(3, 4), randn(40, 4)
    y[gaps] = torch.nan
    names = {
        "F": "transition_matrices",
        "Q": "transition_covariance",
        "H": "observation_matrices",
        "R": "observation_covariance",
        "m0": "initial_state_mean",
        "P0": "initial_state_covariance",
    }
    offsets = {"transition_offsets": model.u.numpy(), "observation_offsets": model.d.numpy()}
    peer = pykalman.KalmanFilter(
        **{v: getattr(model, k).numpy() for k, v in names.items()}, **offsets
    )
    peer.em(np.ma.masked_invalid(y.numpy()), n_iter=1, em_vars=list(names.values()))
    ours = step(model, y[None], frozen=["u", "d"])
    for name, theirs in names.items():
        close(getattr(ours, name), getattr(peer, theirs), 1e-8)


def test_statistics_with_missing_channels_are_those_of_the_dense_gaussian():
    bank, y = random_model(2, 3, modes=(2,)), with_gaps(randn(7, 3), 0.3)
    regimes = torch.tensor([[1, 0, 0, 1, 1, 0, 1]])
    y[4] = torch.nan
    mean, cov, log_likelihood = conditioned(bank.along(regimes), y)
    one_and_all = np.r_[1, mean]
    moments = np.outer(one_and_all, one_and_all) + np.pad(cov, (1, 0))
    states, channels = 1 + np.arange(14).reshape(7, 2), 15 + np.arange(21).reshape(7, 3)
    terms = {
        "start": {0: states[0]},
        "dynamics": {t: np.r_[states[t - 1], states[t]] for t in range(1, 7)},
        "observation": {
            t: np.r_[states[t], channels[t]] for t in range(7) if not y[t].isnan().all()
        },
    }
    zeros = {part: 0 * origin for part, origin in origins_of(bank).items()}
    statistics = expect(bank, y[None], regimes=regimes, origins=zeros)
    close(statistics["log_likelihood"], log_likelihood)
    for part, indices in terms.items():
        expected = np.zeros(statistics[part].shape)
        for t, index in indices.items():
            expected[regimes[0, t]] += moments[np.ix_(np.r_[0, index], np.r_[0, index])]
        close(statistics[part], expected)


@pytest.mark.parametrize("fill", [0, torch.nan, 1e30])
def test_padding_changes_no_statistic(fill):
    model, y, lengths = random_model(), with_gaps(randn(4, 50, 2), 0.1), [1, 2, 7, 50]
    singles = [expect(model, y[b : b + 1, :length]) for b, length in enumerate(lengths)]
    y[torch.arange(50) >= torch.tensor(lengths)[:, None]] = fill
    for name, value in expect(model, y, lengths).items():
        if name != "batches" and not name.endswith("origin"):
            close(value, sum(each[name] for each in singles))


@pytest.mark.parametrize("batches", [[[5, 0], [3], [1, 4, 2]], [[b] for b in range(6)]])
def test_other_batches_give_the_same_parameters(batches):
    model, y = random_model(), randn(6, 60, 2)
    parts = [expect(model, y[batch]) for batch in batches]
    total = {name: sum(part[name] for part in parts) for name in parts[0]}
    agree(lds.maximise(model, total), step(model, y))


def test_observed_states_give_least_squares_in_one_step():
    x, y, _ = hs.sample(random_model(), 30, 8)
    fitted = step(random_model(), y, states=x)
    for inputs, outputs, names in [(x[:, :-1], x[:, 1:], "FuQ"), (x, y, "HdR")]:
        design, targets = (
            np.c_[inputs.flatten(0, 1), np.ones(inputs[..., 0].numel())],
            outputs.flatten(0, 1).numpy(),
        )
        weights = np.linalg.lstsq(design, targets)[0]
        noise = np.cov((targets - design @ weights).T, bias=True)
        for name, expected in zip(names, (weights[:-1].T, weights[-1], noise), strict=True):
            close(getattr(fitted, name), expected)
    close(fitted.m0, x[:, 0].mean(0))
    close(fitted.P0, x[:, 0].T.cov(correction=0))


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_likelihood_never_falls_from_the_truth(gaps):
    truth = replace(random_model(), m0=torch.full((3,), 50.0))
    y = with_gaps(hs.sample(truth, 30, 20).observations, gaps)
    fit = hs.fit_linear(truth, y, torch.randint(1, 31, (20,)), iterations=25)
    never_falls(fit.log_likelihoods, 1e-12)
    assert fit.log_likelihoods[-1] > fit.log_likelihoods[0] + 1


@pytest.mark.parametrize("frozen", ["F", "u Q", "F u H", "d R m0", "H d P0", "Q R m0 P0"])
def test_frozen_parameters_stay_and_the_rest_are_optimal(frozen):
    model, (x, y, _) = random_model(), hs.sample(random_model(), 10, 12)
    fitted = step(model, y, states=x, frozen=frozen.split())
    p = mapped(fitted, lambda _, value: value.clone().requires_grad_())
    terms = [
        (x[:, 0], p.m0, p.P0),
        (x[:, 1:], x[:, :-1] @ p.F.T + p.u, p.Q),
        (y, x @ p.H.T + p.d, p.R),
    ]
    normal = torch.distributions.MultivariateNormal
    sum(normal(mean, cov).log_prob(value).sum() for value, mean, cov in terms).backward()
    for name in RANKS:
        held, slope = name in frozen.split(), getattr(p, name).grad.abs().max()
        assert torch.equal(getattr(fitted, name), getattr(model, name)) == held
        assert slope > 0.1 if held else slope < 1e-8


@pytest.mark.parametrize(("n", "m"), [(2, 4), (3, 2)])
def test_a_hidden_system_is_recovered_up_to_its_basis(n, m):
    truth = random_model(n, m)
    y, new = (hs.sample(truth, 100, 40).observations for _ in range(2))
    start = guess(list(y), n)
    fitted = hs.fit_linear(start, y, iterations=60).model
    best, first, last = (
        hs.kalman_filter(each, new).log_likelihood.mean() / 100 for each in (truth, start, fitted)
    )
    assert best - last < 0.02 and best - first > 0.1
    errors = [np.abs(eigenvalues(each) - eigenvalues(truth)).max() for each in (fitted, start)]
    assert errors[0] < 0.03 < errors[1]


def test_regimes_are_recovered_under_a_shared_observation_model():
    truth = replace(random_model(2, 2, modes=(2,)), H=eye(2), d=torch.zeros(2), R=0.1 * eye(2))
    regimes = torch.randint(2, (40, 10)).repeat_interleave(10, 1)
    y = hs.sample(truth.along(regimes), 100, 40).observations
    start = replace(
        truth,
        F=0.5 * eye(2).repeat(3, 1, 1),
        u=torch.zeros(2),
        Q=eye(2),
        R=eye(2),
        m0=torch.zeros(2),
        P0=eye(2),
    )
    fit = hs.fit_linear(start, y, regimes=regimes, frozen=["H", "d"], iterations=30)
    never_falls(fit.log_likelihoods)
    assert fit.model.R.shape == (2, 2) and (start.F[:2] - truth.F).abs().max() > 0.3
    close(fit.model.F[:2], truth.F, 0.05)
    close(fit.model.u[:2], truth.u, 0.08)
    # The third regime never occurs.
    assert torch.equal(fit.model.F[2], start.F[2]) and torch.equal(fit.model.Q[2], start.Q)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_degenerate_channels_stay_finite_at_any_scale(scale):
    y = hs.sample(random_model(), 40, 4).observations
    y[:, 20:] = 0
    y = scale * torch.cat([y, y[..., :1], 0 * y[..., :1], 0 * y[..., :1] + 5], 2)
    with pytest.warns(UserWarning, match="^R: the data ask for less noise"):
        fit = hs.fit_linear(guess(list(y), 3), y, iterations=50)
    never_falls(fit.log_likelihoods, 1e-6)
    assert all(value.isfinite().all() for value in vars(fit.model).values())
    for cov in (fit.model.Q, fit.model.R, fit.model.P0):
        torch.linalg.cholesky(cov)
    assert 1e-15 < fit.model.R[3, 3] / scale**2 < 1e-6


def test_runs_of_one_frame_leave_the_dynamics_alone():
    model = random_model()
    fitted = step(model, randn(9, 1, 2))
    assert torch.equal(fitted.F, model.F) and not torch.equal(fitted.H, model.H)


def test_one_block_is_plain_em():
    model, y = random_model(), randn(2, 12, 2)
    agree(step(model, y, blocks=[(3, 2)]), step(model, y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frozen": ["A"]}, "frozen: 'A' is unknown; choose from F, u"),
        ({"frozen": "P0"}, "frozen: expected a list of names"),
        ({"iterations": 0}, "iterations: expected a whole number"),
        (
            {"states": np.zeros((2, 5, 2))},
            r"states: expected the shape \(2, 5, 3\), got \(2, 5, 2\)",
        ),
        ({"regimes": np.zeros((2, 5))}, "regimes: expected none"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hs.InputError, match=message):
        hs.fit_linear(random_model(), randn(2, 5, 2), **options)


@pytest.mark.parametrize(
    ("regimes", "message"),
    [
        (None, "expected some"),
        (np.zeros(5), r"expected the shape \(2, 5\)"),
        (np.full((2, 5), 2), r"from 0 to 1, got 2 at \[0, 0\]"),
    ],
)
def test_bad_regimes_are_named(regimes, message):
    with pytest.raises(hs.InputError, match=f"regimes: .*{message}"):
        hs.fit_linear(random_model(modes=(2,)), randn(2, 5, 2), regimes=regimes)
