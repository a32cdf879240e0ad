"""Functions and settings that would give a wrong result unseen."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import hybrid_ssm as hs
from tests.inference.oracle import agree, close, eye, randn


def imm(model, y, **options):
    return hs.imm_smoother(hs.Switching(model, [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5]), y, **options)


def streamed(kind, model, y, **options):
    cell, state, means = kind(model, **options), None, []
    for frame in torch.as_tensor(y).reshape(len(y), -1):
        posterior, state = cell(frame, state)
        means.append((posterior.means, posterior.covs))
    return hs.Posterior(
        **dict(zip(("means", "covs"), map(torch.stack, zip(*means, strict=True)), strict=True))
    )


AVERAGING = {
    "unscented_filter": hs.unscented_filter,
    "unscented_smoother": hs.unscented_smoother,
    "iterated": partial(hs.extended_smoother, iterations=3),
    "imm": imm,
    "unscented_cell": partial(streamed, hs.nn.UnscentedKalmanCell),
}
EVERY = AVERAGING | {
    "extended": hs.extended_smoother,
    "extended_cell": partial(streamed, hs.nn.ExtendedKalmanCell),
}
every_method = pytest.mark.parametrize("method", EVERY.values(), ids=EVERY)
WRAPS = [lambda x: (x + math.pi) % math.tau - math.pi, lambda x: torch.atan2(x.sin(), x.cos())]


def heading(f, **changes):
    return replace(hs.NonlinearGaussian(f, 1e-4, lambda x: x, 0.01, 3.1, 0.01), **changes)


@every_method
@pytest.mark.parametrize("f", WRAPS)
def test_a_heading_beside_the_cut(method, f, backend):
    posterior = method(heading(f, state_angles=[0]), np.array([3.1, np.nan]), backend=backend)
    close(posterior.means, 3.1)
    close(posterior.variances[1], 0.005 + 1e-4)


@every_method
@pytest.mark.parametrize("f", [*WRAPS, lambda x: x, 1])
def test_a_heading_that_goes_round_and_round_is_a_linear_model(method, f, backend):
    drift = torch.tensor([0.9], dtype=torch.float64)
    linear = hs.LinearGaussian(1, 0.02, 1, 0.01, 3.1, 0.01, drift)
    y = hs.sample(linear, 16).observations[0]
    expected = method(hs.NonlinearGaussian.of(linear), y, backend="torch")
    found = method(heading(f, Q=0.02, u=drift, state_angles=[0]), WRAPS[0](y), backend=backend)
    assert expected.means.max() > 2 * math.tau
    close(found.means, WRAPS[0](expected.means), 1e-8)
    close(found.variances, expected.variances, 1e-8)


def test_modes_on_both_sides_of_the_cut_are_mixed_the_short_way(backend):
    modes = heading(WRAPS[0], m0=[[3.1], [-3.1]], state_angles=[0])
    posterior = imm(modes, [np.nan] * 3, backend=backend)
    close(posterior.means.abs(), math.pi, 1e-6)
    assert posterior.variances.max() < 0.02


def test_forecasts_and_samples_stay_within_a_turn():
    model = heading(WRAPS[0], u=0.5, state_angles=[0])
    ahead = hs.forecast(model, [3.1], 20)
    close(ahead.means[:, 0], WRAPS[0](3.1 + 0.5 * torch.arange(1, 21.0).double()), 1e-6)
    draw = hs.sample(model, 30, 4)
    assert max(draw.states.abs().max(), draw.observations.abs().max()) <= math.pi


@pytest.mark.parametrize("method", AVERAGING.values(), ids=AVERAGING)
@pytest.mark.parametrize("f", [*WRAPS, lambda x: torch.where(x > math.pi, x - math.tau, x)])
def test_a_jump_by_a_turn_asks_for_state_angles(method, f, backend):
    with pytest.raises(hs.InputError, match=r"f: state 0 jumps.*state_angles=\[0\]"):
        method(heading(f), np.array([3.1, np.nan]), backend=backend)
    close(method(heading(f, m0=1), np.array([1, np.nan]), backend=backend).means, 1, 1e-6)


def plane(**changes):
    return replace(hs.NonlinearGaussian(eye(2), eye(2), eye(2), eye(2), [1, 2], eye(2)), **changes)


@every_method
@pytest.mark.parametrize("name", ["f", "h", "R"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x: x.square() / x.norm(),
        lambda: lambda x: (x + x[0]).square(),
        lambda: lambda x: x.exp() + 1e-3 * x.mean(0).square(),
        lambda: nn.Sequential(nn.BatchNorm1d(2), nn.Softplus()),
        lambda: nn.Sequential(nn.Linear(2, 32), nn.Dropout(0.1), nn.Linear(32, 2), nn.Softplus()),
    ],
)
def test_rows_that_depend_on_each_other_or_on_chance_are_refused(method, name, make, backend):
    with pytest.raises(hs.InputError, match=f"{name}: .* depends on the other rows, or on chance"):
        method(plane(**{name: make()}), randn(3, 2), backend=backend)


def test_a_network_is_refused_again_once_it_is_back_in_training_mode():
    h, y = nn.Sequential(nn.Linear(2, 32), nn.Dropout(0.2), nn.Linear(32, 2)), randn(3, 2)
    hs.extended_filter(plane(h=h.eval()), y)
    with pytest.raises(hs.InputError, match="on chance"):
        hs.extended_filter(plane(h=h.train()), y)


def through_numpy(x):
    return torch.from_numpy(np.sin(x.detach().numpy()))


@pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore:. cannot be recorded")
@pytest.mark.parametrize("backend", ["torch", None])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: torch.tensor([[math.sin(a), math.sin(b)] for a, b in x], dtype=x.dtype),
        through_numpy,
        lambda x: x + 0.01 * through_numpy(x),
        lambda x: torch.tensor(x.tolist(), dtype=x.dtype).sin(),
    ],
)
def test_a_jacobian_that_autograd_cannot_see_is_refused(f, backend):
    for method in (hs.extended_filter, EVERY["iterated"], imm):
        with pytest.raises(hs.InputError, match="f: autograd cannot find its Jacobian"):
            method(plane(f=f), randn(3, 2), backend=backend)


@pytest.mark.filterwarnings("ignore:. cannot be recorded")
def test_sigma_points_serve_such_a_function_but_not_its_gradient():
    y = randn(3, 2)
    agree(
        hs.unscented_filter(plane(f=through_numpy), y), hs.unscented_filter(plane(f=torch.sin), y)
    )
    gain = torch.ones((), requires_grad=True)
    with pytest.raises(hs.InputError, match="autograd cannot find"):
        hs.unscented_filter(plane(f=through_numpy, h=lambda x: gain * x), y)


@pytest.fixture(params=["autocast", "coarse products"])
def coarse(request):
    def run(function):
        if request.param == "autocast":
            with torch.autocast("cpu"):
                return function()
        before, library = torch.backends.mkldnn.matmul.fp32_precision, torch.backends.mkldnn.matmul
        library.fp32_precision = "bf16"
        try:
            result = function()
            assert library.fp32_precision == "bf16"
            return result
        finally:
            library.fp32_precision = before

    return run


@every_method
@torch.no_grad()
def test_a_float32_module_keeps_its_precision_whatever_is_set_outside(method, coarse):
    layer = nn.Linear(2, 2, bias=False)
    layer.weight.copy_(torch.tensor([[1, 0.1], [0, 1]]))
    settings = []
    layer.register_forward_hook(
        lambda *_: settings.append(torch.backends.mkldnn.matmul.fp32_precision)
    )
    model, y = (
        plane(f=layer, m0=[5000, 0], R=0.01 * eye(2)),
        torch.tensor([5000, 0]) + torch.randn(4, 2),
    )
    close(
        coarse(lambda: method(model, y, backend="torch")).means,
        method(model, y, backend="torch").means,
        1e-7,
    )
    assert "bf16" not in settings


def test_other_devices_work_in_float64_too():
    dtypes = set()
    model = plane(f=lambda x: dtypes.add(x.dtype) or x)
    hs.extended_filter(model, torch.empty(1, 2, 2, device="meta"))
    assert dtypes == {torch.float64}
