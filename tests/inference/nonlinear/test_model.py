from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, unscented_transform
from pykalman import AdditiveUnscentedKalmanFilter
from torch import nn

import hybrid_ssm as hs
from hybrid_ssm.inference.gaussian import Gaussian, predict
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from tests.inference.oracle import agree, close, covariance, eye, randn

both_smoothers = pytest.mark.parametrize("smoother", [hs.extended_smoother, hs.unscented_smoother])


def swing(x):
    angle, speed = x.unbind(-1)
    return torch.stack([angle + 0.3 * speed, speed - 0.3 * angle.sin()], -1)


def position(x):
    return torch.stack([x[..., 0].sin(), x[..., 0].cos(), x[..., 0] * x[..., 1]], -1)


def pendulum(**changes):
    Q, R = 0.02 * covariance(size=2), 0.1 * covariance(size=3)
    return replace(hs.NonlinearGaussian(swing, Q, position, R, [1.0, 0], 0.2 * eye(2)), **changes)


def on_arrays(function):
    return lambda x: function(torch.tensor(np.asarray(x))).numpy()


def test_the_extended_filter_matches_filterpy():
    model = pendulum()
    y = hs.sample(model, 15).observations
    ours, peer = hs.extended_filter(model, y), ExtendedKalmanFilter(2, 3)
    peer.x, peer.P, peer.Q, peer.R = (v.numpy() for v in (model.m0, model.P0, model.Q, model.R))

    def jacobian(x):
        return np.array([[np.cos(x[0]), 0], [-np.sin(x[0]), 0], [x[1], x[0]]])

    for t, frame in enumerate(y[0].numpy()):
        peer.update(frame, jacobian, on_arrays(position))
        close(ours.means[0, t], peer.x)
        close(ours.covs[0, t], peer.P)
        peer.F, moved = (
            np.array([[1, 0.3], [-0.3 * np.cos(peer.x[0]), 1]]),
            on_arrays(swing)(peer.x),
        )
        peer.predict()
        peer.x = moved


def test_the_unscented_filter_and_smoother_match_pykalman():
    model = pendulum()
    y = hs.sample(model, 10).observations
    values = (v.numpy() for v in (model.Q, model.R, model.m0, model.P0))
    peer = AdditiveUnscentedKalmanFilter(on_arrays(swing), on_arrays(position), *values)
    for ours, theirs in [(hs.unscented_filter, peer.filter), (hs.unscented_smoother, peer.smooth)]:
        posterior, (means, covs) = ours(model, y, alpha=1, beta=0, kappa=1), theirs(y[0].numpy())
        close(posterior.means[0], means)
        close(posterior.covs[0], covs)


@pytest.mark.parametrize("settings", [(1, 2, 0), (0.1, 2, 1), (1.5, 0, -1)])
def test_sigma_points_match_filterpy(settings):
    state, peer = Gaussian(randn(2), covariance(size=2)), MerweScaledSigmaPoints(2, *settings)
    points = on_arrays(position)(peer.sigma_points(state.mean.numpy(), state.cov.numpy()))
    ours = predict(state, *SigmaPoints(*settings).regress(position, state))
    for actual, expected in zip(ours, unscented_transform(points, peer.Wm, peer.Wc), strict=True):
        close(actual, expected)


@both_smoothers
def test_the_square_root_form_gives_the_same(smoother):
    model, y = pendulum(), randn(2, 8, 3)
    agree(smoother(model, y, lag_one=True, square_root=True), smoother(model, y, lag_one=True))


class Opaque(nn.Module):
    """`position` with no gradient, so that only its own Jacobian can be right."""

    def forward(self, x):
        return position(x.detach())

    def linearise(self, x):
        return position(x), torch.vmap(torch.func.jacrev(position))(x)


def test_a_module_may_supply_its_jacobian():
    model, y = pendulum(), randn(2, 5, 3)
    agree(hs.extended_smoother(replace(model, h=Opaque()), y), hs.extended_smoother(model, y))


@both_smoothers
def test_a_float32_module_serves_float64_data_and_learns(smoother):
    network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 3))
    posterior = smoother(pendulum(h=network), randn(2, 5, 3))
    posterior.log_likelihood.sum().backward()
    assert posterior.means.dtype == torch.float64
    assert all(weight.grad.abs().max() > 0 for weight in network.parameters())


@both_smoothers
def test_whole_inputs_can_be_indices(smoother):
    offsets, which, model, y = randn(4, 3), np.array([[3, 0, 1, -7]]), pendulum(), randn(1, 4, 3)
    indexed = replace(model, h=lambda x, k: position(x) + offsets[k], h_inputs=which)
    expected = smoother(replace(model, d=offsets[which % 4]), y, [3])
    agree(smoother(indexed, y, [3]), expected)


@both_smoothers
def test_gradcheck(smoother):
    model, y = pendulum(), randn(2, 3, 3)
    y[0, 1, 0] = torch.nan
    names = ("Q", "R", "m0", "P0", "u", "d")

    def outputs(a, b, *values):
        functions = {"f": lambda x: swing(a * x), "h": lambda x: position(b * x)}
        given = replace(model, **functions, **dict(zip(names, values, strict=True)))
        result = smoother(given, y, [3, 2], lag_one=True)
        return result.means, result.covs, result.cross_covs, result.log_likelihood

    leaves = [randn(2), randn(2), *(getattr(model, name) for name in names)]
    leaves = [value.clone().requires_grad_() for value in leaves]
    assert torch.autograd.gradcheck(outputs, leaves, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_jacobians_need_no_gradient_mode(mode):
    model, y = pendulum(), randn(2, 4, 3)
    with mode():
        actual = hs.extended_filter(model, y)
    agree(actual, hs.extended_filter(model, y))


@both_smoothers
def test_a_function_that_breaks_down_is_named(smoother):
    inputs = torch.ones(2, 5, 1)
    inputs[1, 3] = 0
    model = pendulum(h=lambda x, divisor: position(x) / divisor, h_inputs=inputs)
    with pytest.raises(hs.NumericalError, match="sequence 1, frame 3: h or its Jacobian"):
        smoother(model, randn(2, 5, 3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": swing}, r"h: expected a function from the shape \(4, 2\) to \(4, 3\), got \(4, 2\)"),
        ({"f": lambda x: torch.stack([x[1], x[0]])}, r"f: expected a function .* got \(2, 2\)"),
        ({"f": lambda x: x.numpy()}, "f: .* got a ndarray"),
        ({"h": nn.Linear(5, 3)}, "h: .* got one that fails"),
        ({"h": eye(2)}, r"h: expected the shape \(..., 3, 2\)"),
        ({"f": eye(2), "f_inputs": [[0]]}, "f_inputs: expected none"),
        (
            {"f": torch.mul, "f_inputs": np.ones((2, 5))},
            r"f_inputs: expected the shape \(2, 4, ...\)",
        ),
        ({"f": torch.mul, "f_inputs": [[[np.inf]]]}, "f_inputs: expected finite values"),
    ],
)
def test_a_bad_function_is_named(changes, message):
    with pytest.raises(hs.InputError, match=message):
        hs.extended_filter(pendulum(**changes), randn(2, 4, 3))
