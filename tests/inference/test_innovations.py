import numpy as np
import pytest
import torch
from scipy.stats import chi2

import hybrid_ssm as hs
from tests.inference.families import every_cell, every_function
from tests.inference.oracle import close, conditioned, mapped, randn, random_model


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def spoiled():
    """A model, its data with gaps and two outliers, and where those are."""
    model = random_model()
    y, outliers = hs.sample(model, 7, 5).observations, torch.zeros(5, 7, dtype=torch.bool)
    y[0, 1] = y[0, 2, 0] = y[4, 0, 1] = torch.nan
    outliers[0, 4] = outliers[4, 0] = True
    return model, y + 100 * outliers[..., None], outliers


@every_function
def test_innovations_are_errors_of_the_dense_prediction(function):
    model, y, _ = spoiled()
    posterior = function(model, y, [7, 3, 7, 7, 7], innovations=True)
    for t in range(7):
        past = y[0, : t + 1].clone()
        past[t] = torch.nan
        mean, cov, before = conditioned(model, past)
        same(posterior.innovations[0, t], y[0, t].numpy() - mean[-2:])
        same(posterior.innovation_covs[0, t], cov[-2:, -2:])
        same(posterior.frame_log_likelihoods[0, t], conditioned(model, y[0, : t + 1])[2] - before)
    close(posterior.frame_log_likelihoods.sum(1), posterior.log_likelihood)
    assert not posterior.innovations[1, 3:].any() and not posterior.rejected.any()


@every_function
def test_a_rejected_frame_is_a_missing_one(function):
    model, y, outliers = spoiled()
    gated = function(model, y, gate=1 - 1e-9, innovations=True)
    expected = function(model, y.masked_fill(outliers[..., None], torch.nan))
    assert torch.equal(gated.rejected, outliers)
    for name in ("means", "covs", "log_likelihood"):
        close(getattr(gated, name), getattr(expected, name))
    assert gated.innovations[0, 4].min() > 50
    close(gated.frame_log_likelihoods[outliers], 0)


def test_the_gate_counts_only_the_observed_channels(backend):
    model = hs.LinearGaussian(0, 0, [[0], [0]], np.eye(2), 0, 0)
    one, two = np.sqrt(chi2.ppf(0.9, [1, 2]))
    y = [[0.999 * one, np.nan], [1.001 * one, np.nan], [0, 0.999 * two], [0, 1.001 * two]]
    rejected = hs.kalman_filter(model, y, gate=0.9, backend=backend).rejected
    assert rejected.tolist() == [False, True, False, True]


def test_an_outlier_after_the_covariances_have_settled(instruction_set):
    model = random_model()
    y = hs.sample(model, 90, 9).observations
    y[2, 80] += 100
    native, expected = (
        hs.kalman_smoother(model, y, gate=0.9999, innovations=True, backend=backend)
        for backend in ("native", "torch")
    )
    assert native.rejected[2, 80]
    for name, value in vars(expected).items():
        close(getattr(native, name), value)


@every_cell
def test_a_stream_is_gated_as_the_whole_is(make_cell):
    model, y, outliers = spoiled()
    whole = hs.kalman_filter(model, y, gate=1 - 1e-9, innovations=True)
    cell, state = make_cell(model, gate=1 - 1e-9), None
    for t in range(7):
        posterior, state = cell(y[:, t], state, innovations=True)
        assert torch.equal(posterior.rejected, outliers[:, t])
        same(posterior.innovations, whole.innovations[:, t])
        same(posterior.frame_log_likelihoods, whole.frame_log_likelihoods[:, t])
    assert torch.equal(hs.nn.FixedLagSmoother(cell, 2).push(y).rejected, outliers[:, :5])
    stream = hs.nn.FixedLagSmoother(make_cell(model), 2)
    parts = stream.push(y, gate=1 - 1e-9, innovations=True), stream.flush()
    assert torch.equal(torch.cat([part.rejected for part in parts], 1), outliers)
    same(torch.cat([part.innovations for part in parts], 1), whole.innovations)
    stream.push(y[:, 0])
    with pytest.raises(hs.InputError, match="push: expected the earlier options"):
        stream.push(y[:, 1], gate=0.9)


def test_gradients_pass_by_gaps_and_outliers():
    model, y, _ = spoiled()
    model = mapped(model, lambda _, value: value.requires_grad_())
    posterior = hs.kalman_filter(model, y, gate=0.999, innovations=True)
    loss = posterior.innovations.nan_to_num().square().sum() + posterior.innovation_covs.sum()
    for gradient in torch.autograd.grad(loss, [*vars(model).values()]):
        assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize("gate", [0, 1, 9.21, "wide", True, float("nan")])
def test_a_gate_is_a_probability(gate):
    with pytest.raises(hs.InputError, match="gate: expected a probability"):
        hs.kalman_filter(random_model(), randn(3, 2), gate=gate)
