from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from torch import nn

import hybrid_ssm as hs
from benchmarks.learners.ekf import network
from tests.inference.oracle import close, eye, randn, random_model, with_gaps


class Function(nn.Module):
    def __init__(self, function, *weights):
        super().__init__()
        self.function, self.w = function, nn.Parameter(torch.tensor(weights).double())

    def forward(self, x, *inputs):
        return self.function(self.w, x, *inputs)


@pytest.mark.parametrize("window", [1, 4, 100])
def test_weights_that_enter_linearly_get_the_augmented_kalman_filters_belief(window):
    linear, push, y = random_model(2, 3), randn(1, 40, 2), with_gaps(randn(40, 3), 0.2)
    f = Function(lambda w, x, push: x @ linear.F.T + w * push, 0.5, -1)
    h = Function(lambda w, x: x @ linear.H.T + w, 1, 2, 3)
    model = replace(hs.NonlinearGaussian.of(linear), f=f, h=h)
    peer = KalmanFilter(7, 3)
    peer.x, peer.P = np.r_[linear.m0, 0.5, -1, 1, 2, 3], block_diag(linear.P0, 2 * np.eye(5))
    for t, seen in enumerate((~y.isnan()).numpy()):
        F = block_diag(linear.F, np.eye(5))
        F[:2, 2:4] = push[0, t].diag()
        if t:
            peer.predict(linear.u.numpy(), np.eye(7, 2), F, block_diag(linear.Q, np.zeros((5, 5))))
        if seen.any():
            H, peer.dim_z = np.c_[linear.H, np.zeros((3, 2)), np.eye(3)][seen], seen.sum()
            peer.update((y[t] - linear.d).numpy()[seen], linear.R.numpy()[seen][:, seen], H)
    ekf = hs.nn.JointEKF(model, prior_variance=2, window=window, cautious=False)
    assert torch.equal(ekf.update(y, f_inputs=push).isnan(), y.isnan())
    close(torch.cat([f.w, h.w]), peer.x[2:])
    close(torch.cat([*ekf.variances().values()]), peer.P.diagonal()[2:])


@pytest.mark.parametrize("Q", [0.01, 0], ids=["EKFZ", "EKFP"])
def test_a_pendulums_constants_are_recovered_within_their_errors(Q):
    def swing(w, x):
        speed = (1 - w[1]) * x[:, 1] - w[0] * x[:, 0].sin()
        return torch.stack([x[:, 0] + 0.3 * speed, speed], 1)

    starts = torch.rand(12, 2).double() * 2
    truth = hs.NonlinearGaussian(
        Function(swing, 0.6, 0.05), Q * eye(2), [[1, 0]], 0.01, starts, Q * eye(2)
    )
    y, start = hs.sample(truth, 40, 12).observations, replace(truth, f=Function(swing, 0.3, 0.2))
    ekf = hs.nn.JointEKF(start)
    for _ in range(2):
        ekf.forget()
        ekf.update(y, [40] * 11 + [7])
    errors, stds = (start.f.w - truth.f.w).abs(), ekf.variances()["f.w"].sqrt()
    assert (errors < 3 * stds).all() and (stds < 0.02).all() and 0.7 < ekf.noise < 1.3


@pytest.mark.parametrize("blocks", ["full", "unit"])
def test_neural_dynamics_are_learned_through_noise(blocks):
    truth = hs.NonlinearGaussian(lambda x: 2.2 * x.sin(), 0.05, 1, 0.1, 0, 1)
    y, start = hs.sample(truth, 12, 100).observations, replace(truth, f=network(1, 6, 1))
    x = torch.linspace(-2, 2, 21)[:, None]
    assert (start.f(x) - truth.f(x)).abs().mean() > 1
    hs.nn.JointEKF(start, blocks).update(y)
    assert (start.f(x) - truth.f(x)).abs().mean() < 0.2


def test_a_model_without_weights_is_refused():
    with pytest.raises(hs.InputError, match="expected some weights that require a gradient"):
        hs.nn.JointEKF(hs.NonlinearGaussian(torch.sin, 1, 1, 1, 0, 1))
