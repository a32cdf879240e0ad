"""Switching models of the kinds that people bring, with 1 to 6 states."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

import hybrid_ssm as hs

VELOCITY = np.array([[1.0, 1], [0, 1]])
ACCELERATION = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])


def switching(F, Q, H, R, stay=(0.95, 0.8), **rest):
    """Each mode lasts with its probability in ``stay``, or else gives way to any other."""
    n, K, stay = np.shape(F)[-1], len(stay), np.array(stay)
    modes = hs.LinearGaussian(F, Q, H, R, **{"m0": np.zeros(n), "P0": np.eye(n)} | rest)
    transition = np.where(np.eye(K), stay[:, None], (1 - stay[:, None]) / (K - 1))
    return hs.Switching(modes, transition, np.full(K, 1 / K))


def scaled(matrix, *scales):
    return np.multiply.outer(scales, matrix)


def turn(rate):
    """A coordinated turn of the state ``(x, vx, y, vy)``."""
    s, c = np.sin(rate), np.cos(rate)
    along, across = (s / rate, (1 - c) / rate) if rate else (1, 0)
    return [[1, along, 0, -across], [0, c, 0, -s], [0, across, 1, along], [0, s, 0, c]]


def twice(matrix):
    return block_diag(matrix, matrix)


KICK = np.outer([0.5, 1], [0.5, 1])  # an acceleration that is constant within a frame: rank 1
JERK = np.outer([1 / 6, 0.5, 1], [1 / 6, 0.5, 1])

GALLERY = {
    "level that jumps": switching([[1]], scaled([[1]], 0.01, 25), [[1]], [[1]], (0.95, 0.1)),
    "level with outliers": switching([[1]], [[0.1]], [[1]], scaled([[1]], 1, 100), (0.9, 0.1)),
    "boom and slump": switching([[0.5]], [[0.2]], [[1]], [[1]], (0.9, 0.9), u=[[1], [-1]]),
    "manoeuvres": switching(VELOCITY, scaled(np.eye(2), 0.001, 1), [[1, 0]], [[1]]),
    "manoeuvres, singular Q": switching(VELOCITY, scaled(KICK, 0, 1), [[1, 0]], [[1]]),
    "two autoregressions": switching(
        [[[1.6, -0.8], [1, 0]], [[-0.5, 0.2], [1, 0]]],
        np.diag([1, 0]),
        [[1, 0]],
        [[1]],
        (0.95, 0.9),
    ),
    "sensor that fails": switching(
        0.95 * VELOCITY, 0.1 * np.eye(2), [[[1, 0]], [[0, 0]]], [[1]], (0.9, 0.7)
    ),
    "accelerations": switching(ACCELERATION, scaled(np.eye(3), 0.001, 1), [[1, 0, 0]], [[1]]),
    "left and right turns": switching(
        [turn(0), turn(0.3), turn(-0.3)],
        0.01 * twice(KICK),
        twice([[1, 0]]),
        np.eye(2),
        (0.9, 0.85, 0.85),
        m0=[0, 3, 0, 0],
    ),
    "constant velocity or acceleration": switching(
        [twice(block_diag(VELOCITY, 0)), twice(ACCELERATION)],
        [0.001 * twice(block_diag(KICK, 0)), 0.3 * twice(JERK)],
        twice([[1, 0, 0]]),
        np.eye(2),
        (0.95, 0.9),
    ),
}


class Scores(NamedTuple):
    """For each element of the state: its ``rmse``, and the ``coverage`` of its 90% intervals."""

    rmse: torch.Tensor
    coverage: torch.Tensor


def scores(posterior, states):
    errors = posterior.means - states
    inside = errors.abs() <= 1.645 * posterior.variances.sqrt() + 1e-9
    return Scores(errors.square().mean((0, 1)).sqrt(), inside.double().mean((0, 1)))
