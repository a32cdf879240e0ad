"""Nonlinear models, each written once for both torch and JAX, which the argument ``xp`` is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.speed.problems import Parameters


@dataclass
class Model:
    """``f(xp, p, x)`` and ``h(xp, p, x)``, whose parameters ``p`` have gradients, as do Q and R."""

    name: str
    f: Callable[..., Any]
    h: Callable[..., Any]
    p: Parameters
    m0: np.ndarray
    q: float
    r: float
    channels: int

    @property
    def learned(self) -> Parameters:
        noise = {"Q": self.q * np.eye(len(self.m0)), "R": self.r * np.eye(self.channels)}
        return self.p | noise


def _swing(xp: Any, p: Any, x: Any) -> Any:
    speed = x[..., 1] - 0.02 * (p["g"] * xp.sin(x[..., 0]) + p["drag"] * x[..., 1])
    return xp.stack([x[..., 0] + 0.02 * speed, speed], -1)


def _coupled(xp: Any, p: Any, x: Any) -> Any:
    """Two pendulums and a spring between them."""
    angles, speeds = x[..., :2], x[..., 2:]
    pull = p["spring"] * (x[..., 1:2] - x[..., :1])
    speeds = speeds + 0.02 * (xp.concatenate([pull, -pull], -1) - p["g"] * xp.sin(angles))
    return xp.concatenate([angles + 0.02 * speeds, 0.999 * speeds], -1)


def _lorenz(xp: Any, p: Any, x: Any) -> Any:
    def slope(s: Any) -> Any:
        a, b, c = s[..., 0], s[..., 1], s[..., 2]
        return xp.stack([p["sigma"] * (b - a), a * (p["rho"] - c) - b, a * b - p["beta"] * c], -1)

    k1 = slope(x)
    k2 = slope(x + 0.005 * k1)
    k3 = slope(x + 0.005 * k2)
    return x + 0.01 / 6 * (k1 + 2 * (k2 + k3) + slope(x + 0.01 * k3))


def _drive(xp: Any, p: Any, x: Any) -> Any:
    east, north, speed, heading, rate = (x[..., i] for i in range(5))
    moved = east + 0.1 * speed * xp.cos(heading), north + 0.1 * speed * xp.sin(heading)
    return xp.stack([*moved, speed, heading + 0.1 * rate, p["decay"] * rate], -1)


def _radar(xp: Any, p: Any, x: Any) -> Any:
    east, north = x[..., 0], x[..., 1]
    return xp.stack([xp.sqrt(east**2 + north**2), 100 * xp.arctan2(north, east)], -1)


def _network(name: str, n: int, m: int, width: int, activation: Callable[..., Any]) -> Model:
    random, p = np.random.default_rng(0), {}
    for part, outputs in (("f", n), ("h", m)):
        for k, (a, b) in enumerate([(n, width), (width, width), (width, outputs)]):
            p[f"{part}w{k}"] = random.normal(size=(a, b)) / a**0.5
            p[f"{part}b{k}"] = 0.1 * random.normal(size=b)

    def layers(xp: Any, p: Any, x: Any, part: str) -> Any:
        for k in range(3):
            x = (activation(xp, x) if k else x) @ p[f"{part}w{k}"] + p[f"{part}b{k}"]
        return x

    def f(xp: Any, p: Any, x: Any) -> Any:
        return 0.8 * x + 0.2 * layers(xp, p, x, "f")

    name = f"{name} networks {n} x {m}, {width} wide"
    return Model(name, f, lambda xp, p, x: layers(xp, p, x, "h"), p, np.zeros(n), 0.05, 0.1, m)


def _numbers(**values: float) -> Parameters:
    return {name: np.array(value, float) for name, value in values.items()}


PHYSICS = [
    Model(
        "pendulum 2 x 1",
        _swing,
        lambda xp, p, x: xp.sin(x[..., :1]),
        _numbers(g=9.81, drag=0.3),
        np.array([1.0, 0]),
        1e-4,
        0.01,
        1,
    ),
    Model(
        "coupled pendulums 4 x 2",
        _coupled,
        lambda xp, p, x: xp.sin(x[..., :2]),
        _numbers(g=9.81, spring=2),
        np.array([0.8, 0, 0, 0]),
        1e-4,
        0.01,
        2,
    ),
    Model(
        "Lorenz by RK4 3 x 2",
        _lorenz,
        lambda xp, p, x: x[..., :2],
        _numbers(sigma=10, rho=28, beta=8 / 3),
        np.array([1.0, 1, 20]),
        0.01,
        1,
        2,
    ),
    Model(
        "turning target 5 x 2",
        _drive,
        _radar,
        _numbers(decay=0.98),
        np.array([150.0, 0, 2, 1, 0.1]),
        1e-4,
        0.1,
        2,
    ),
]
NETWORKS = [
    _network("tanh", 5, 3, 48, lambda xp, a: xp.tanh(a)),
    _network("tanh", 4, 6, 32, lambda xp, a: xp.tanh(a)),
    _network("SiLU", 6, 4, 64, lambda xp, a: a / (1 + xp.exp(-a))),
]
