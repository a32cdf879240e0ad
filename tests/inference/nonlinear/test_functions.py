"""Angles, and the forms that ``f`` and ``h`` may take."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.nonlinear.problems import radar
from tests.inference.oracle import agree, close, eye, randn, random_switching

ITERATED = partial(hs.extended_smoother, iterations=2)


def streamed(kind):
    def run(model, y):
        cell = kind(model)
        return cell(y[:, 9:], cell(y[:, :9])[1])[0]

    return run


@pytest.mark.parametrize(
    "function",
    [
        hs.extended_smoother,
        hs.unscented_smoother,
        ITERATED,
        streamed(hs.nn.ExtendedKalmanCell),
        streamed(hs.nn.UnscentedKalmanCell),
    ],
)
def test_a_bearing_through_pi_is_tracked_as_one_through_zero(function):
    behind, ahead = radar((-100, 0, 10, -1)), radar((100, 0, -10, 1), angles=())
    y = hs.sample(ahead, 25, 4).observations
    turned = torch.stack([y[..., 0], (y[..., 1] % (2 * np.pi)) - np.pi], -1)
    assert turned[..., 1].min() < -3 and turned[..., 1].max() > 3
    expected, actual = function(ahead, y), function(behind, turned)
    close(actual.means, -expected.means, 1e-7)
    close(actual.log_likelihood, expected.log_likelihood, 1e-7)
    unwrapped = function(replace(behind, angles=()), turned)
    assert (expected.log_likelihood - unwrapped.log_likelihood).max() > 5


def network_model(h, **changes):
    R = [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]]
    return hs.NonlinearGaussian(0.9 * eye(2), eye(2), h, R, [0, 0], eye(2), **changes)


@torch.no_grad()
def test_whole_turns_change_nothing(backend):
    model, y = network_model(hs.nn.MLPObservation(2, 3), angles=[1]), randn(5, 9, 3)
    turns = torch.randint(-2, 3, (5, 9, 1)) * eye(3)[1] * 2 * np.pi
    actual = hs.extended_smoother(model, y + turns, innovations=True, backend=backend)
    agree(actual, hs.extended_smoother(model, y, innovations=True, backend="torch"))


@pytest.mark.parametrize("angles", [[2], [0.5], [True, False], "bearing"])
def test_bad_angles_are_named(angles):
    with pytest.raises(hs.InputError, match="angles: expected a list of channels from 0 to 1"):
        radar(angles=angles)


class Doubled(hs.nn.MLPObservation):
    def forward(self, x, which=0):
        return 2 * super().forward(x, which)


@torch.no_grad()
@pytest.mark.parametrize("how", ["subclass", "hook"])
@pytest.mark.parametrize("function", [hs.extended_filter, ITERATED])
def test_a_changed_network_is_used_as_it_is(function, how):
    h, y = (Doubled if how == "subclass" else hs.nn.MLPObservation)(2, 3), randn(2, 5, 3)
    if how == "hook":
        h.register_forward_hook(lambda module, x, output: 2 * output)
    agree(function(network_model(h), y), function(network_model(lambda x: h(x)), y))


@pytest.mark.parametrize("function", [hs.extended_smoother, hs.unscented_smoother, ITERATED])
def test_a_function_may_change_its_arguments_in_place(function):
    def in_place(x, rate):
        x[:, 0] += rate.mul_(2) * x[:, 1].clone().sin()
        return x

    def plain(x, rate):
        return torch.stack([x[:, 0] + 2 * rate * x[:, 1].sin(), x[:, 1]], -1)

    rates, m0, y = randn(1, 5), randn(2), randn(1, 5, 2)
    kept = rates.clone(), m0.clone()
    model = hs.NonlinearGaussian(in_place, eye(2), eye(2), eye(2), m0, eye(2), f_inputs=rates)
    agree(function(model, y), function(replace(model, f=plain), y))
    assert torch.equal(rates, kept[0]) and torch.equal(m0, kept[1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_function_with_float32_constants_is_called_in_float32(dtype):
    A, y = torch.randn(2, 2), torch.randn(2, 4, 2, dtype=dtype)
    model = hs.NonlinearGaussian(lambda x: x @ A.T, eye(2), eye(2), eye(2), [0, 0], eye(2))
    cell = hs.nn.ExtendedKalmanCell(model)
    expected = hs.extended_filter(replace(model, f=A), y).means
    close(cell(y[:, 2:], cell(y[:, :2])[1])[0].means, expected[:, 2:], 1e-5)


def test_a_function_for_each_mode():
    linear, y = random_switching(), randn(2, 6, 2)
    F, layer = linear.modes.F, torch.nn.Linear(3, 3, bias=False, dtype=torch.float64)
    layer.weight.data = F[2]
    modes = replace(hs.NonlinearGaussian.of(linear.modes), f=[F[0], lambda x: x @ F[1].T, layer])
    listed = replace(linear, modes=modes)
    agree(hs.imm_smoother(listed, y), hs.imm_smoother(linear, y))
    cell = hs.nn.IMMCell(listed)
    close(cell(y[:, 3:], cell(y[:, :3])[1])[0].means, hs.imm_filter(linear, y).means[:, 3:])
    close(hs.forecast(listed, y, 2).covs, hs.forecast(linear, y, 2).covs)
    draws = (
        hs.sample(each, 6, 4, generator=torch.Generator().manual_seed(1)).states
        for each in (listed, linear)
    )
    close(*draws)
    with pytest.raises(hs.InputError, match="f: expected 3 functions, one for each mode, got 2"):
        hs.imm_filter(replace(linear, modes=replace(modes, f=[layer, layer])), y)


@pytest.mark.parametrize("form", [lambda p: p.to(torch.uint8), lambda p: p.numpy().astype("uint8")])
def test_labels_of_any_whole_type(form):
    dynamics, h = hs.nn.TargetDirectedDynamics(3, 2), hs.nn.MLPObservation(2, 4, networks=3)
    dynamics.assign(np.array([0.2, 0.7]), np.arange(6).reshape(3, 2))
    phones, z = torch.tensor([2, 0, 1]), randn(3, 2)
    close(
        dynamics(z, form(phones)),
        [0.2, 0.7] * z.numpy() + [0.8, 0.3] * np.array([[4, 5], [0, 1], [2, 3]]),
    )
    close(dynamics.matrices(form(phones))[1], dynamics.matrices(phones)[1])
    close(h(z, form(phones)), h(z, phones))
