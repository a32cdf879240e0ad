import io

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import hybrid_ssm as hs
from benchmarks.learners.ekf import network, rmse
from tests.inference.oracle import close, randn, with_gaps


def flat(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])


def waves(count=900, noise=0.05):
    x = 2 * torch.rand(count, 2) - 1
    y = torch.stack([(3 * x[:, 0]).sin() * x[:, 1], x.square().sum(1)], 1)
    return x, y + noise * torch.randn_like(y)


@given(st.integers(1, 60), st.integers(1, 40), st.sampled_from(["full", "unit"]), st.booleans())
def test_a_linear_layer_gets_the_exact_posterior_in_any_batches(count, batch, blocks, gaps):
    torch.manual_seed(count)
    layer, x, y = nn.Linear(3, 2).double(), randn(count, 3), randn(count, 2)
    y = with_gaps(y, 0.3) if gaps else y
    start = torch.cat([layer.weight, layer.bias[:, None]], 1).detach()
    ekf = hs.nn.ParameterEKF(layer, blocks, noise=[0.1, 0.5], prior_variance=2)
    for pair in zip(x.split(batch), y.split(batch), strict=True):
        ekf.update(*pair)
    X, (means, variances) = torch.cat([x, x[:, :1] ** 0], 1), ekf.predict(x)
    for channel, R in enumerate([0.1, 0.5]):
        seen = ~y[:, channel].isnan()
        P = torch.linalg.inv(torch.eye(4) / 2 + X[seen].T @ X[seen] / R)
        close(means[:, channel], X @ P @ (start[channel] / 2 + X[seen].T @ y[seen, channel] / R))
        close(variances[:, channel], (X @ P * X).sum(1) + R)
        close(ekf.variances()["weight"][channel], P.diag()[:3])


@pytest.mark.parametrize("blocks", ["full", "unit"])
def test_a_network_follows_filterpys_ekf(blocks):
    net, x, y = network(2, 2, 1).double(), randn(6, 3, 2), randn(6, 3, 1)
    ekf, peer = (
        hs.nn.ParameterEKF(net, blocks, noise=0.3, prior_variance=1),
        ExtendedKalmanFilter(9, 3),
    )
    peer.x, peer.R = flat(net).numpy(), 0.3 * np.eye(3)
    unit = np.array([0, 0, 1, 1, 0, 1, 2, 2, 2])

    def h(w, x):
        return np.tanh(x @ w[:4].reshape(2, 2).T + w[4:6]) @ w[6:8] + w[8]

    def jacobian(w, x):
        return np.stack([h(w + 1e-20j * step, x).imag / 1e-20 for step in np.eye(9)], 1)

    for inputs, targets in zip(x.numpy(), y.numpy(), strict=True):
        ekf.update(inputs, targets)
        peer.update(targets[:, 0], jacobian, h, args=inputs, hx_args=inputs)
        peer.P *= (unit == unit[:, None]) | (blocks == "full")
    close(flat(net), peer.x)


def test_forgetting_weighs_the_data_down_and_keeps_the_prior():
    x, ekf = (
        randn(20, 3),
        hs.nn.ParameterEKF(nn.Linear(3, 1, False).double(), noise=1, prior_variance=2),
    )
    ekf.update(x, randn(20))
    ekf.forget(0.25)
    close(ekf.variances()["weight"][0], torch.linalg.inv(torch.eye(3) / 2 + x.T @ x / 4).diag())


@pytest.mark.parametrize(
    ("unit", "offset", "batch"), [(1, 0, 16), (1e-6, 0, 16), (1e4, 1e6, 600), (1e-3, 1, 3)]
)
def test_the_defaults_reach_the_noise_in_any_units_with_honest_intervals(unit, offset, batch):
    (x, y), net = waves(), network(2, 10, 10, 2)
    scale, ekf = unit * torch.tensor([1, 30]), hs.nn.ParameterEKF(net)
    targets = with_gaps(y * scale + offset, 0.1).float()
    for _ in range(3):
        ekf.forget()
        for pair in zip(x[:600].split(batch), targets[:600].split(batch), strict=True):
            ekf.update(*pair)
    with torch.inference_mode():
        mean, variance = ekf.predict(x[600:].clone())
    errors = (net(x[600:]).detach() - offset) / scale - y[600:]
    assert rmse(errors, 0) < 0.06 and y.std(0).min() > 0.3
    assert 0.85 < (errors.abs() < 1.645 * variance.sqrt() / scale).float().mean() < 0.95
    close(ekf.noise.sqrt() / scale, [0.05, 0.05], 0.012)
    assert (ekf.predict(4 * x[600:])[1].mean(0) > 3 * variance.mean(0)).all()
    torch.testing.assert_close(mean, net(x[600:]))


class ByHand(nn.Module):
    def __init__(self):
        super().__init__()
        shapes = (2, 12), (12,), (12, 2), (2,)
        self.w = nn.ParameterList(0.3 * torch.randn(shape) for shape in shapes)

    def forward(self, x):
        return (x @ self.w[0] + self.w[1]).relu() @ self.w[2] + self.w[3]


@pytest.mark.parametrize("make", [ByHand, lambda: hs.nn.MLPObservation(2, 2, 12)])
def test_the_output_layer_of_any_module_takes_the_targets_units(make):
    x, y = waves()
    ekf = hs.nn.ParameterEKF(make()).float()
    ekf.update(x, 1e3 * y + 5e3)
    assert rmse((ekf.predict(x[:100])[0] - 5e3) / 1e3, y[:100]) < 0.15


def test_a_regression_on_raw_inputs_is_least_squares():
    x = randn(500, 3) * torch.tensor([1e3, 1, 1e-3]) + torch.tensor([0, 20, 0])
    y = x @ torch.tensor([0.05, 50, 5e4]).double() + randn(500)
    ekf, design = hs.nn.ParameterEKF(layer := nn.Linear(3, 1).double()), np.c_[x, np.ones(500)]
    for _ in range(2):
        ekf.forget()
        ekf.update(x, y)
    assert rmse(layer(x)[:, 0], torch.tensor(design @ np.linalg.lstsq(design, y.numpy())[0])) < 0.1


def test_a_trained_network_is_not_spoilt_and_frozen_weights_stay():
    (x, y), net = waves(), network(2, 16, 2)
    hs.nn.ParameterEKF(net).update(x, y)
    before, first = rmse(net(x), y), flat(net[0].requires_grad_(False))
    hs.nn.ParameterEKF(net).update(x[:64], y[:64])
    assert rmse(net(x), y) < 1.5 * before and torch.equal(flat(net[0]), first)


def test_a_recurrent_network_learns_whole_sequences():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.out, self.idle = (
                nn.LSTM(1, 4, batch_first=True),
                nn.Linear(4, 1),
                nn.Linear(1, 1),
            )

        def forward(self, x):
            return self.out(self.lstm(x)[0])

    x, net = torch.randn(200, 6, 1), Recurrent()
    y = x.cumsum(1).tanh()
    hs.nn.ParameterEKF(net, "unit").update(x, y)
    assert rmse(net(x), y) < 0.3 * y.std()


def test_a_memory_follows_a_stream_that_drifts():
    x, slope = torch.randn(2000, 1), 2 + torch.linspace(0, 2 * torch.pi, 2000)[:, None].cos()
    y, found = slope * x + 0.1 * torch.randn(2000, 1), {}
    for memory in (None, 100):
        hs.nn.ParameterEKF(
            layer := nn.Linear(1, 1), noise=0.01, prior_variance=9, memory=memory
        ).update(x, y)
        found[memory] = layer.weight.item()
    assert abs(found[100] - 3) < 0.2 < 0.5 < abs(found[None] - 3)


@pytest.mark.parametrize("constant", [False, True])
def test_targets_without_noise_are_met(constant):
    x, layer = randn(600, 3), nn.Linear(3, 1).double()
    y, ekf = (not constant) * x.sum(1) + 7, hs.nn.ParameterEKF(layer)
    for _ in range(8):
        ekf.update(x, y)
        ekf.forget()
    close(layer(x)[:, 0], y, 1e-6)


@pytest.mark.parametrize(("blocks", "width"), [("full", 8), ("unit", 300)])
@pytest.mark.parametrize("stop", [0, 2, 40])
def test_it_resumes_exactly_from_its_state_dict(blocks, width, stop):
    (x, y), file = waves(80), io.BytesIO()
    first, second = (hs.nn.ParameterEKF(network(2, width, 2), blocks, memory=100) for _ in range(2))
    if stop:
        first.update(x[:stop], y[:stop])
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for ekf in (first, second):
        ekf.update(x[40:], y[40:])
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def test_a_large_network_is_refused_in_full_and_small_in_blocks():
    with pytest.raises(hs.InputError, match=r'50,010 weights takes 20.0 GB.*blocks="unit"'):
        hs.nn.ParameterEKF(layer := nn.Linear(5000, 10))
    assert sum(each.nbytes for each in hs.nn.ParameterEKF(layer, "unit").buffers()) < 110e6


@pytest.mark.parametrize(
    ("inputs", "targets", "message"),
    [
        (torch.ones(4, 3), torch.ones(5, 2), "targets: expected 4 samples"),
        (torch.ones(4, 3), torch.ones(4, 1), r"targets: expected the outputs' shape \(4, 2\)"),
        (torch.ones(4, 3), torch.ones(4, 2) / 0, "targets: expected finite numbers or NaN"),
        (torch.ones(4, 3) * torch.nan, torch.ones(4, 2), "outputs are not finite"),
        (torch.ones(0, 3), torch.ones(0, 2), "inputs: expected a batch"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(inputs, targets, message):
    before = flat(layer := nn.Linear(3, 2))
    with pytest.raises((hs.InputError, hs.NumericalError), match=message):
        hs.nn.ParameterEKF(layer).update(inputs, targets)
    assert torch.equal(flat(layer), before)
