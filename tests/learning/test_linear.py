"""`fit_linear` with its defaults: it converges, keeps a model's structure, and finds a start."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import minimize

import hybrid_ssm as hs
from benchmarks.learners.series import ALL_BUT_NOISES, co2, frbny, local_level, nile, structural
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.learning import expectations, lds
from hybrid_ssm.learning.lds_start import guess
from tests.inference.oracle import agree, close, eye, randn, random_model, with_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("start", [1, 28352, 1e8])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_the_nile_gives_durbin_and_koopmans_variances(start, unit):
    model = replace(local_level(start * unit**2, start * unit**2), P0=1e9 * unit**2)
    fit = hs.fit_linear(model, unit * nile(), frozen=ALL_BUT_NOISES)
    assert fit.converged and fit.log_likelihoods.diff().min() > -1e-7
    found = float(fit.model.Q) / unit**2, float(fit.model.R) / unit**2
    assert found == pytest.approx((1469.1, 15099), rel=2e-4)


@pytest.mark.parametrize("Q", [1e-4, 0])
def test_a_long_and_nearly_constant_level_reaches_the_maximum(Q):
    y = hs.sample(replace(local_level(Q, 1), P0=1), 10_000).observations.double()
    fit = hs.fit_linear(local_level(1, 1), y, frozen=ALL_BUT_NOISES)

    def loss(logs):
        return -float(hs.kalman_filter(local_level(*np.exp(logs)), y).log_likelihood)

    best = -minimize(loss, [-9, 0], method="Nelder-Mead").fun
    assert fit.converged and fit.log_likelihoods[-1] > best - 0.01


def test_a_seasonal_model_keeps_its_zeros_and_gives_statsmodels_variances():
    start = structural(torch.ones(4).double())
    fitted = hs.fit_linear(start, co2(), frozen=ALL_BUT_NOISES, diagonal=["Q"]).model
    assert torch.equal(fitted.Q != 0, start.Q != 0)
    peer = sm.tsa.UnobservedComponents(co2(), "lltrend", seasonal=12)
    ours = torch.cat([fitted.R[0], fitted.Q.diag()[:3]]).numpy()
    theirs = peer.fit(ours, method="nm", disp=False, maxiter=300)
    assert theirs.llf - peer.loglike(ours) < 1e-3
    dense = hs.fit_linear(start, co2(), frozen=ALL_BUT_NOISES, iterations=20).model.Q
    assert not dense[3:].any() and not dense[:, 3:].any() and dense[0, 1] != 0


def test_a_noise_of_one_direction_keeps_to_it():
    push = torch.tensor([[0.5], [1]]).double()
    truth = hs.LinearGaussian([[1, 1], [0, 1]], push @ push.T, [[1, 0]], 1, [0, 0], 1e4 * eye(2))
    y = hs.sample(truth, 300, 8).observations
    fit = hs.fit_linear(replace(truth, Q=9 * truth.Q, R=4), y, frozen=ALL_BUT_NOISES)
    close(fit.model.Q / fit.model.Q[1, 1], truth.Q, 1e-7)
    assert fit.converged and abs(fit.model.Q[1, 1] - 1) < 0.15


def test_the_factor_of_a_real_panel_is_statsmodels():
    y = frbny()
    fit = hs.fit_linear(None, y, state_size=1, diagonal=["R"])
    assert fit.converged and torch.equal(fit.model.R, fit.model.R.diag().diag())
    theirs = sm.tsa.DynamicFactorMQ(pd.DataFrame(y), idiosyncratic_ar1=False).fit().factors.smoothed
    ours = hs.kalman_smoother(fit.model, y).means
    assert abs(np.corrcoef(ours.T, theirs.T)[0, 1]) > 0.999


def test_diagonal_noises_end_where_the_likelihood_is_level():
    y = with_gaps(hs.sample(truth := random_model(2, 4), 60, 10).observations, 0.2)
    fit = hs.fit_linear(truth, y, frozen=ALL_BUT_NOISES, diagonal=["Q", "R"])
    noises = {name: getattr(fit.model, name).clone().requires_grad_() for name in "QR"}
    hs.kalman_filter(replace(truth, **noises), y).log_likelihood.sum().backward()
    for cov in noises.values():
        assert cov.count_nonzero() == len(cov)
        assert (cov.grad * cov).abs().max() < 1e-2 < 1 < cov.grad.abs().max()


def test_without_a_start_states_and_regimes_are_used():
    truth = replace(random_model(2, 3), F=torch.stack([0.8 * eye(2), -0.5 * eye(2)]))
    regimes = torch.randint(2, (20, 10)).repeat_interleave(10, 1)
    x, y, _ = hs.sample(truth.along(regimes), 100, 20)
    close(hs.fit_linear(None, y, states=x, regimes=regimes).model.F, truth.F, 0.08)
    with pytest.raises(hs.InputError, match="state_size: expected none"):
        hs.fit_linear(truth, y, state_size=2)
    with pytest.raises(hs.InputError, match="diagonal: 'F' is unknown; choose from Q, R, P0"):
        hs.fit_linear(None, y, diagonal=["F"])


@pytest.mark.parametrize("gaps_in", [[0], [0, 2, 3]])
def test_constant_channels_get_the_same_floor_beside_gaps(gaps_in):
    def noise(y):  # batch by batch, as a system does it
        model, frames = guess(list(y), 4), Frames.read(y, None)
        for _ in range(25):
            sums = lds.expect(model, frames, origins=expectations.origins_of(model))
            model = lds.maximise(model, sums, ["d", "m0", "P0"])
        return model.R.diag()[2:]

    y = hs.sample(random_model(), 100, 2).observations
    y = torch.cat([y, 0 * y + torch.tensor([0, 5])], 2)
    holed = y.clone()
    holed[..., gaps_in] = with_gaps(y[..., gaps_in], 0.1)
    assert (noise(holed) / noise(y)).log().abs().max() < 0.5


def test_gaps_in_many_channels_need_no_matrix_for_each_frame(monkeypatch):
    model, y = random_model(2, 60), with_gaps(randn(1, 400, 60), 0.05)
    largest, fill = [], expectations._filled

    def measured(*arguments):
        largest.append((samples := fill(*arguments)).output_covs.numel())
        return samples

    monkeypatch.setattr(expectations, "_filled", measured)
    chunked = hs.fit_linear(model, y, iterations=1).model
    assert max(largest) < sum(largest) / 4
    monkeypatch.setattr(expectations, "_CHUNK", 1 << 30)
    agree(chunked, hs.fit_linear(model, y, iterations=1).model)
