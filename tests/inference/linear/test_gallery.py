"""The models that users bring, and random ones of any rank and scale, against exact arithmetic."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import hybrid_ssm as hs
from tests.inference import gallery
from tests.inference.exact import exact, worst_error
from tests.inference.oracle import agree, as_functions, close, eye, randn, row

every_model = pytest.mark.parametrize("make", gallery.GALLERY)
FLOOR = 1e-2  # of a standard deviation, for the states that are known exactly


@cache
def case(make, prior):
    """A model, its data, and its exact filter and smoother."""
    torch.manual_seed(0)
    model, y = make(prior), gallery.observations(make)
    return model, y, *exact(model, y)


@every_model
@pytest.mark.parametrize(("prior", "tolerance"), [(1, 1e-11), (1e6, 1e-8), (1e16, 1e-5)])
def test_textbook_models(backend, make, prior, tolerance):
    model, y, filtered, smoothed = case(make, prior)
    assert worst_error(hs.kalman_filter(model, y, backend=backend), filtered, FLOOR) < tolerance
    posterior = hs.kalman_smoother(model, y, lag_one=True, backend=backend)
    assert worst_error(posterior, smoothed, FLOOR) < tolerance
    assert posterior.variances.min() >= 0


@every_model
def test_textbook_models_match_statsmodels(make):
    model, y, *_ = case(make, 1)
    m, n = model.H.shape[-2:]
    peer = KalmanSmoother(m, n, tolerance=0)
    peer.bind(y.numpy().copy())
    peer["transition"], peer["state_cov"], peer["selection"] = model.F, model.Q, np.eye(n)
    H = model.H.numpy()
    peer["design"], peer["obs_cov"] = H if H.ndim == 2 else np.moveaxis(H[0], 0, -1), model.R
    peer.initialize_known(model.m0.numpy(), model.P0.numpy())
    theirs, ours = peer.smooth(), hs.kalman_smoother(model, y, lag_one=True, innovations=True)
    close(ours.means, theirs.smoothed_state.T)
    close(ours.covs, theirs.smoothed_state_cov.T)
    close(ours.cross_covs[1:], np.moveaxis(theirs.smoothed_state_autocov, -1, 0)[:-1])
    close(ours.frame_log_likelihoods, theirs.llf_obs)
    close(ours.innovation_covs, theirs.forecasts_error_cov.T)
    np.testing.assert_allclose(ours.innovations, theirs.forecasts_error.T, atol=1e-9)


def test_a_difference_that_becomes_known(backend):
    y = 1 + np.sin(1.7 * np.arange(20))
    posterior = hs.kalman_smoother(gallery.one_shock(1), y, backend=backend)
    close(posterior.variances[0], [0.45806169, 0.93738403], 1e-8)


def through_a_network(model):
    h = hs.nn.MLPObservation(*model.H.shape[::-1], hidden=0).requires_grad_(False)
    h.w1[0], h.w2[0], h.b1[0], h.b2[0] = eye(len(model.F)), model.H, 0, 0
    return replace(hs.NonlinearGaussian.of(model), h=h)


@pytest.mark.parametrize("make", [gallery.airline, gallery.one_shock, gallery.local_level])
@pytest.mark.parametrize("prior", [1, 1e16])
@pytest.mark.parametrize(
    ("smoother", "restate", "options"),
    [
        (hs.extended_smoother, as_functions, {"backend": "torch"}),
        (hs.extended_smoother, as_functions, {"iterations": 1}),
        (hs.extended_smoother, through_a_network, {"backend": "native"}),
        (hs.unscented_smoother, as_functions, {"backend": "torch"}),
        (hs.unscented_smoother, as_functions, {"backend": "native"}),
    ],
)
def test_the_nonlinear_smoothers_are_as_sound(smoother, restate, options, make, prior):
    model, y, _, smoothed = case(make, prior)
    posterior = smoother(restate(model), y, lag_one=True, **options)
    assert worst_error(posterior, smoothed, FLOOR) < 1e-5


@pytest.mark.parametrize("make", [gallery.airline, gallery.one_shock])
def test_so_are_the_fixed_lag_and_decomposition_smoothers(make):
    model, y, _, smoothed = case(make, 1)
    stream = hs.nn.FixedLagSmoother(hs.nn.KalmanCell(model), lag=len(y) - 3)
    close(stream.push(y[None]).means[0, -1], smoothed.means[2])
    close(stream.flush().covs[0], smoothed.covs[3:])
    whole = hs.decomposition_smoother(model, y, blocks=[model.H.shape[::-1]], lag_one=True)
    agree(whole, smoothed)


def test_coupled_blocks_refuse_what_they_cannot_smooth():
    model, y, *_ = case(gallery.decay, 1)
    model = replace(model, H=eye(2), R=eye(2), d=None, F=model.F + 1e-9)
    with pytest.raises(hs.NumericalError, match=r"too nearly singular .*: use kalman_smoother"):
        hs.decomposition_smoother(
            replace(model, P0=1e-9 * eye(2)), y.expand(-1, 2), blocks=[(1, 1)] * 2
        )


@pytest.mark.parametrize("make", [gallery.arma, gallery.seasonal_dummies, gallery.local_level])
@pytest.mark.parametrize("ragged", [False, True])
def test_long_batches_in_the_square_root_form(instruction_set, make, ragged):
    # Long enough for the roots to settle, and more sequences than any build has lanes.
    model, y = make(1e12), randn(11, 120, 1)
    lengths = torch.randint(1, 121, (11,)) if ragged else None
    if ragged:
        y[::2, 90] = torch.nan
    native = hs.kalman_smoother(model, y, lengths, lag_one=True, backend="native")
    expected = hs.kalman_smoother(model, y, lengths, lag_one=True, backend="torch")
    for b, length in enumerate([120] * 11 if lengths is None else lengths):
        if length > 5:
            agree(row(native, b, length), row(expected, b, length), 1e-7)


@pytest.mark.parametrize("make", [gallery.airline, gallery.constant_velocity])
@pytest.mark.parametrize("prior", [1, 1e8])
def test_gradients_at_singular_covariances(make, prior):
    model, y, *_ = case(make, prior)

    def loss(scale, backend=None):
        # Noise in every direction, so also in those that had none.
        noisy = replace(model, Q=model.Q + scale * eye(len(model.Q)), R=model.R + scale)
        posterior = hs.kalman_smoother(noisy, y, backend=backend)
        return posterior.log_likelihood + posterior.means[3:].sum() + posterior.variances[3:].sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = (4 * loss(1e-6) - loss(2e-6) - 3 * loss(0.0)) / 2e-6
    close(torch.autograd.grad(loss(zero), zero)[0], expected, 1e-4)


def test_the_gradient_under_a_very_vague_prior():
    model, y, *_ = case(gallery.local_trend, 1e16)
    R = model.R.clone().requires_grad_()
    hs.kalman_filter(replace(model, R=R), y).log_likelihood.backward()
    up, down = (exact(replace(model, R=1 + step), y)[0].log_likelihood for step in (1e-5, -1e-5))
    close(R.grad, (up - down) / 2e-5, 1e-6)


def test_a_prior_too_vague_for_a_method_is_refused_with_advice(backend):
    model, y, *_ = case(gallery.constant_velocity, 1e16)
    advice = "times the noise's, which rounding would lose: make P0 smaller"
    with pytest.raises(hs.NumericalError, match=advice):
        hs.kalman_smoother(gallery.constant_velocity(1e30), y, backend=backend)
    with pytest.raises(hs.NumericalError, match=advice):
        hs.decomposition_filter(model, y, blocks=[(2, 1)] * 2, backend=backend)
    cell = hs.nn.KalmanCell(model, backend=backend)
    with pytest.raises(hs.NumericalError, match=advice):
        cell(y[2], cell(y[1])[1])


@st.composite
def covariances(draw, size):
    """Of any rank, from 1e-8 to 1e8. Whole numbers times a power of two, so none is rounded."""
    factor = whole_numbers(draw, 3, size, draw(st.integers(0, size + 1)))
    return factor @ factor.T * 2.0 ** draw(st.integers(-27, 27))


def whole_numbers(draw, most, *shape):
    return np.random.default_rng(draw(st.integers(0, 999))).integers(-most, most + 1, shape)


@st.composite
def models(draw):
    n, m = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    F, H = whole_numbers(draw, 4, n, n) / 4, whole_numbers(draw, 2, m, n)
    Q, R, P0 = (draw(covariances(size)) for size in (n, m, n))
    return hs.LinearGaussian(F, Q, H, R, np.zeros(n), P0)


@given(model=models(), backend=st.sampled_from(["torch", "native"]))
@settings(max_examples=120)
def test_any_rank_and_scale_is_right_or_refused(model, backend):
    torch.manual_seed(0)
    y = hs.sample(model, 7).observations[0]
    y[torch.rand(y.shape) < 0.2] = torch.nan
    expected = exact(model, y)
    if expected is None:
        with pytest.raises(hs.NumericalError, match=r"frame \d: .* covariance is singular"):
            hs.kalman_smoother(model, y, backend=backend)
        return
    # No root can hold a deviation much below the rounding of the largest that went into it.
    floor = 1e-7 * float(max(model.Q.max(), model.R.max(), model.P0.max())) ** 0.5
    assert worst_error(hs.kalman_filter(model, y, backend=backend), expected[0], floor) < 1e-4
    smoothed = hs.kalman_smoother(model, y, lag_one=True, backend=backend)
    assert worst_error(smoothed, expected[1], floor) < 1e-4
