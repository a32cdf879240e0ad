"""The IMM and GPB2 over extended Kalman filters."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator

import hybrid_ssm as hs
from tests.inference.oracle import agree, close, eye, randn, random_switching, with_gaps
from tests.inference.switching.gallery import KICK, scores, turn, twice
from tests.inference.switching.test_filters import every_function


def in_disguise(model):
    """Linear modes as a list of functions, so that the filters have to linearise them."""
    F, Q, H, R, *rest = (
        getattr(model.modes, name) for name in ("F", "Q", "H", "R", "m0", "P0", "u", "d")
    )
    f, h = ([lambda x, A=A: x @ A.T for A in each] for each in (F, H))
    return replace(model, modes=hs.NonlinearGaussian(f, Q, h, R, *rest))


def range_and_bearing(x):
    return torch.stack([x[:, 0].hypot(x[:, 2]), x[:, 2].atan2(x[:, 0])], -1)


def radar(side=-1):
    """A target that may turn, on the given side of the radar. On the left, it crosses ±pi."""
    modes = hs.NonlinearGaussian(
        f=[turn(0), turn(0.3), turn(-0.3)],
        Q=0.01 * twice(KICK),
        h=range_and_bearing,
        R=np.diag([1, 1e-4]),
        m0=side * np.array([100, 0, 10, -2]),
        P0=np.eye(4),
        angles=[1],
    )
    return hs.Switching(modes, 0.85 * eye(3) + 0.05, [0.8, 0.1, 0.1])


def pendulum(gravity=0.3):
    """A pendulum that swings freely, or is braked."""

    def swing(keep):
        return lambda x: torch.stack(
            [x[:, 0] + x[:, 1], keep * x[:, 1] - gravity * x[:, 0].sin()], -1
        )

    Q, m0 = 0.01 * eye(2), [1, 0]
    modes = hs.NonlinearGaussian([swing(0.9), swing(0.3)], Q, torch.sin, 0.1 * eye(2), m0, 10 * Q)
    return hs.Switching(modes, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])


@every_function
def test_linear_functions_give_the_linear_result(function):
    model, y = random_switching(), with_gaps(randn(2, 6, 2))
    options = {"lengths": [6, 3], "log_weights": randn(2, 6, 3), "gate": 0.9}
    agree(function(in_disguise(model), y, **options), function(model, y, **options))


def test_the_imm_matches_filterpy_over_extended_filters():
    class Swing(ExtendedKalmanFilter):
        def predict(self, u=None):
            angle, speed = self.x
            self.x = np.array([angle + speed, self.keep * speed - 0.3 * np.sin(angle)])
            F = np.array([[1, 1], [-0.3 * np.cos(angle), self.keep]])
            self.P = F @ self.P @ F.T + 0.01 * np.eye(2)

        def update(self, z):
            self._likelihood = self._log_likelihood = None
            super().update(z, lambda x: np.diag(np.cos(x)), np.sin, 0.1 * np.eye(2))

    model, filters = pendulum(), [Swing(2, 2), Swing(2, 2)]
    for each, keep in zip(filters, (0.9, 0.3), strict=True):
        each.x, each.P, each.keep = np.array([1.0, 0]), 0.1 * np.eye(2), keep
    peer = IMMEstimator(filters, model.initial.numpy(), model.transition.numpy())
    y = hs.sample(model, 12).observations[0]
    y[0] = torch.nan  # filterpy predicts before its first update
    ours = hs.imm_filter(model, y)
    for t in range(1, 12):
        peer.predict()
        peer.update(y[t].numpy())
        close(ours.means[t], peer.x)
        close(ours.covs[t], peer.P)
        close(ours.mode_probs[t], peer.mu)


@every_function
def test_one_mode_is_the_extended_filter(function):
    modes = replace(radar().modes, f=lambda x: x @ torch.tensor(turn(0.1)).T + 0.1 * x.sin())
    y = hs.sample(modes, 8, 2).observations
    twin = hs.extended_smoother if "smoother" in function.__name__ else hs.extended_filter
    agree(function(hs.Switching(modes, 1, 1), y), twin(modes, y), 1e-8)


def test_a_turning_target_is_tracked_across_the_bearings_cut():
    states, y, _ = hs.sample(radar(), 25, 40)
    assert (y[..., 1].diff().abs() > 6).any(1).sum() > 20
    filtered, smoothed = (f(radar(), y, innovations=True) for f in (hs.imm_filter, hs.imm_smoother))
    assert filtered.innovations[..., 1].abs().max() < 0.1
    assert (scores(smoothed, states).rmse < 0.8 * scores(filtered, states).rmse).all()
    assert scores(smoothed, states).coverage.min() > 0.85
    # Half a turn away there is no cut.
    y[..., 1] -= math.pi * y[..., 1].sign()
    close(hs.imm_smoother(radar(1), y).means, -smoothed.means, 1e-7)


@pytest.mark.parametrize("make", [radar, pendulum])
def test_a_stream_is_filtered_and_smoothed_as_the_whole_is(make):
    model = make()
    y = with_gaps(hs.sample(model, 8, 2).observations)
    cell, state, whole = hs.nn.IMMCell(model), None, hs.imm_filter(model, y)
    for t in range(8):
        posterior, state = cell(y[:, t], state)
        close(posterior.means, whole.means[:, t])
        close(posterior.mode_probs, whole.mode_probs[:, t])
    due = hs.nn.FixedLagSmoother(cell, 5).push(y)
    close(due.means[:, -1], hs.imm_smoother(model, y).means[:, 2], 1e-7)


def test_a_cell_trains_a_network_for_each_mode():
    networks = [torch.nn.Linear(2, 2) for _ in range(2)]
    model = pendulum()
    cell = hs.nn.IMMCell(replace(model, modes=replace(model.modes, h=networks)))
    first, state = cell(randn(3, 2).float())
    (first.log_likelihood + cell(randn(3, 4, 2).float(), state)[0].log_likelihood).sum().backward()
    assert {*cell.parameters()} == {p for each in networks for p in each.parameters()}
    assert all(p.grad.isfinite().all() and p.grad.any() for p in cell.parameters())


def test_gradcheck():
    y = hs.sample(pendulum(), 3).observations
    gravity = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def outputs(gravity):
        posterior = hs.gpb2_smoother(pendulum(gravity), y)
        return posterior.means, posterior.covs, posterior.log_likelihood

    assert torch.autograd.gradcheck(outputs, gravity, fast_mode=True)


def test_a_forecast_follows_each_modes_function():
    model, y = random_switching(), randn(2, 4, 2)
    for ours, expected in zip(
        *(hs.forecast(m, y, 3) for m in (in_disguise(model), model)), strict=True
    ):
        close(ours, expected)


def test_mistakes_are_named():
    model, y = pendulum(), randn(3, 2)
    with pytest.raises(hs.InputError, match="h: expected 2 functions, one for each mode, got 3"):
        hs.imm_filter(replace(model, modes=replace(model.modes, h=[torch.sin] * 3)), y)
    with pytest.raises(hs.InputError, match="computes no gradients"):
        hs.imm_filter(model, y.clone().requires_grad_(), backend="native")
    broken = replace(model.modes, h=[torch.sin, lambda x: (x - 5).sqrt()])
    with pytest.raises(hs.NumericalError, match="frame 0: h or its Jacobian is not finite"):
        hs.imm_filter(replace(model, modes=broken), y)
