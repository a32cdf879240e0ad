"""Nonlinear models as users write them. Each gives a model, and the tensors that it can learn."""

import math

import torch
from torch import nn

import hybrid_ssm as hs
from tests.inference.oracle import eye


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def pendulum(B, T):
    """With quadratic drag from rest, and a time step for each frame."""
    p, dt = leaf(9.81, 0.3), 0.02 + 0.02 * torch.rand(B, T, dtype=torch.float64)

    def f(x, dt):
        angle, speed = x.unbind(-1)
        speed = speed - dt * (p[0] * angle.sin() + p[1] * speed * speed.abs())
        return torch.stack([angle + dt * speed, speed], -1)

    h = lambda x: x[:, :1].sin()  # noqa: E731
    model = hs.NonlinearGaussian(f, 1e-3 * eye(2), h, 0.05, [1, 0], 0.1 * eye(2), f_inputs=dt)
    return model, [p, dt.requires_grad_()]


def lorenz(B, T):
    p = leaf(10, 28, 8 / 3)

    def slope(x):
        d = torch.empty_like(x)
        d[:, 0] = p[0] * (x[:, 1] - x[:, 0])
        d[:, 1] = x[:, 0] * (p[1] - x[:, 2]) - x[:, 1]
        d[:, 2] = x[:, 0] * x[:, 1] - p[2] * x[:, 2]
        return d

    def f(x, dt=0.01):
        k1 = slope(x)
        k2 = slope(x + dt / 2 * k1)
        k3 = slope(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + dt * k3))

    return hs.NonlinearGaussian(f, 0.01 * eye(3), eye(3)[:2], eye(2), [1, 1, 20], eye(3)), [p]


def coordinated_turn(B, T):
    """Seen by range and bearing, which passes through pi. The heading does too."""
    station = leaf(1.0, -2.0)

    def f(x):
        speed, heading, rate = x[:, 2], x[:, 3], x[:, 4]
        chord = speed * torch.sinc(rate / math.tau)
        course = heading + rate / 2
        out = x.clone()
        out[:, :2] += chord[:, None] * torch.stack([course.cos(), course.sin()], 1)
        out[:, 3] = (heading + rate + math.pi) % math.tau - math.pi
        return out

    def h(x):
        offset = x[:, :2] - station
        return torch.stack([offset.norm(dim=-1), torch.atan2(offset[:, 1], offset[:, 0])], -1)

    Q, R = torch.diag(leaf(0.01, 0.01, 0.01, 1e-3, 1e-4)), torch.diag(leaf(0.25, 1e-4))
    m0, P0 = [-40, -1.5, 2, 3.0, 0.1], torch.diag(leaf(1, 1, 0.1, 0.02, 1e-3)).detach()
    return hs.NonlinearGaussian(f, Q, h, R, m0, P0, angles=[1], state_angles=[3]), [station, Q, R]


def attitude(B, T):
    """A quaternion that gyroscopes drive, and that gravity and north are seen through."""
    rates, north = 0.1 * torch.randn(B, T, 3, dtype=torch.float64), leaf(0.4, 0.0, -0.9)

    def f(q, rate):
        w, v = q[:, :1], q[:, 1:]
        scalar = -(v * rate).sum(-1, keepdim=True)
        change = torch.cat([scalar, w * rate + torch.linalg.cross(v, rate)], -1)
        return nn.functional.normalize(q + 0.5 * change, dim=-1)

    def h(q):
        w, x, y, z = q.T
        rows = [
            [1 - 2 * (y**2 + z**2), 2 * (x * y + w * z), 2 * (x * z - w * y)],
            [2 * (x * y - w * z), 1 - 2 * (x**2 + z**2), 2 * (y * z + w * x)],
            [2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x**2 + y**2)],
        ]
        rotation = torch.stack([torch.stack(row, -1) for row in rows], -2)
        return torch.cat([rotation[:, :, 2], rotation @ north], -1)

    parts = f, 1e-4 * eye(4), h, 0.01 * eye(6), [1, 0, 0, 0], 0.01 * eye(4)
    return hs.NonlinearGaussian(*parts, f_inputs=rates), [north]


def arm(B, T):
    """Two joints, whose accelerations come from solving with the mass matrix."""
    mass = leaf(1.2)

    def f(x):
        q, v = x.chunk(2, -1)
        M = torch.eye(2, dtype=x.dtype).repeat(len(x), 1, 1) * (1 + mass)
        M[:, 0, 1] = M[:, 1, 0] = mass * (q[:, 0] - q[:, 1]).cos()
        v = v - 0.05 * torch.linalg.solve(M, 9.81 * q.sin() + v.clamp(-0.2, 0.2))
        return torch.cat([q + 0.05 * v, v], -1)

    def h(x):
        joints = x[:, :2].cumsum(-1)
        return torch.stack([joints.cos().sum(-1), joints.sin().sum(-1)], -1)

    parts = f, 1e-3 * eye(4), h, 0.01 * eye(2), [0.5, 1, 0, 0], 0.02 * eye(4)
    return hs.NonlinearGaussian(*parts), [mass]


class Residual(nn.Sequential):
    def forward(self, x):
        return 0.9 * x + 0.3 * super().forward(x)


def residual_mlp(B, T):
    f = Residual(
        nn.Linear(5, 16),
        nn.LayerNorm(16),
        nn.GELU(),
        nn.Linear(16, 12),
        nn.SiLU(),
        nn.Linear(12, 5),
    ).double()
    h = nn.Sequential(nn.Linear(5, 24), nn.Tanh(), nn.Linear(24, 2)).double()
    model = hs.NonlinearGaussian(f, 0.05 * eye(5), h, 0.02 * eye(2), torch.zeros(5), 0.3 * eye(5))
    return model, [*f.parameters(), *h.parameters()]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.cell = nn.Embedding(5, 3), nn.GRUCell(3, 6)

    def forward(self, x, word):
        return self.cell(self.words(word), x)


def gru(B, T):
    f, h, words = Recurrent().double(), nn.Linear(6, 8).double(), torch.randint(5, (B, T))
    parts = f, 0.02 * eye(6), h, 0.1 * eye(8), torch.zeros(6), 0.1 * eye(6)
    return hs.NonlinearGaussian(*parts, f_inputs=words), [*f.parameters(), *h.parameters()]


def counts(B, T):
    """Poisson counts of a state whose noise grows with it."""
    layer, gain = nn.Linear(2, 5).double(), leaf(0.02)

    def rate(x):
        return (layer(x) + 2).exp()

    def Q(x):
        return 0.01 * eye(2) + gain * x[:, :, None] * x[:, None, :]

    model = hs.NonlinearGaussian(0.9 * eye(2), Q, rate, rate, [0.3, 0], 0.1 * eye(2))
    return model, [gain, *layer.parameters()]


GALLERY = [pendulum, lorenz, coordinated_turn, attitude, arm, residual_mlp, gru, counts]
