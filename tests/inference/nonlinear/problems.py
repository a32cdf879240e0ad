"""Nonlinear models as users bring them."""

import torch

import hybrid_ssm as hs
from tests.inference.oracle import eye


def diag(*values):
    return torch.tensor(values, dtype=torch.float64).diag()


def range_and_bearing(x):
    return torch.stack([x[:, 0].hypot(x[:, 2]), x[:, 2].atan2(x[:, 0])], -1)


def radar(start=(-100, 0, 30, -1), **changes):
    """Constant velocity, seen from the origin. By default the bearing passes through pi."""
    F, g = torch.kron(eye(2), eye(2) + eye(2).roll(1, 1).triu()), diag(0.5, 1).diagonal()
    Q, R = 0.01 * torch.kron(eye(2), g.outer(g)), diag(1, 1e-4)
    options = {"angles": [1]} | changes
    return hs.NonlinearGaussian(F, Q, range_and_bearing, R, start, diag(9, 0.1, 9, 0.1), **options)


def swing(x):
    angle, speed = x.unbind(-1)
    return torch.stack([angle + 0.02 * speed, speed - 0.02 * 9.81 * angle.sin()], -1)


def pendulum():
    """Seen by its horizontal position, and pushed only through its speed."""
    return hs.NonlinearGaussian(
        swing, diag(0, 2e-4), lambda x: x[:, :1].sin(), 0.1, [1.2, 0], 0.02 * eye(2)
    )
