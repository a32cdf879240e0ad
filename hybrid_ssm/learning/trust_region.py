"""Minimising a negative log-likelihood of few parameters, in few evaluations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 500
_GAIN = 1e-5  # nats: a step that promises less is not worth taking


class Point(NamedTuple):
    """The ``loss`` at ``x (p,)``, its ``gradient``, and Fisher's ``information`` if it is known."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    information: np.ndarray | None = None


# From x, and the spread within which the loss is nearly quadratic. None where x is not allowed.
Evaluate = Callable[[np.ndarray, np.ndarray], Point | None]


def scale_of(x: np.ndarray) -> np.ndarray:
    """How far each parameter may move at first: by its size, unless it may be a logarithm."""
    return np.where((abs(x) < 1e-30) | ((abs(x) > 0.1) & (abs(x) < 30)), 1, abs(x))


def minimise(evaluate: Evaluate, point: Point) -> tuple[Point, np.ndarray, bool]:
    """The best point found, the Hessian there, and whether it is a minimum.

    The curvature is Fisher's information where there is one, and is corrected by BFGS. Only the
    Hessian decides that a point is a minimum.
    """
    scale, radius, exact = scale_of(point.x), 1.0, False
    B = point.information
    if B is None:
        B = np.diag(np.linalg.norm(point.gradient * scale) / scale**2)
    for _ in range(_MOST_STEPS):
        step, bounded = _step(point.gradient, B, scale, radius)
        promised = -step @ (point.gradient + B @ step / 2)
        spread = 1 / np.sqrt(np.maximum(np.diag(B), scale**-2))
        if promised < _GAIN and not exact:
            B, exact, radius = _hessian(evaluate, point, spread), True, max(radius, 1)
            # A small value need not be one in small units, and then it hardly matters yet.
            wider = 1 / np.sqrt(np.maximum(abs(np.diag(B)), 1))
            if (wider > 10 * scale).any():
                scale, exact = np.maximum(scale, wider), False
                point = evaluate(point.x, wider) or point
            continue
        new = evaluate(point.x + step, spread)
        gain = point.loss - new.loss if new else -np.inf
        if promised < _GAIN:  # and if refusals made it so, the likelihood rises to a wall
            return new if new and gain > 0 else point, B, radius > 1e-3 or not bounded
        if gain < promised / 4:
            radius = np.linalg.norm(step / scale) / 3
        elif gain > promised / 2 and bounded:
            radius = min(2 * radius, 3)
        if new and gain > 0:
            B = B if new.information is None else new.information
            if new.information is None or gain < 1:
                B = _bfgs(B, step, new.gradient - point.gradient)
            point, exact, scale = new, False, np.maximum(scale, scale_of(new.x))
    return point, _hessian(evaluate, point, spread), False


def _step(
    g: np.ndarray, B: np.ndarray, scale: np.ndarray, radius: float
) -> tuple[np.ndarray, bool]:
    """Levenberg's step, damped until it is within the radius, and whether it had to be."""
    values, axes = np.linalg.eigh(B * scale * scale[:, None])
    slopes = axes.T @ (g * scale)
    most = np.linalg.norm(slopes) / radius + 1e-300
    dampings = np.append(most * 0.8 ** np.arange(150)[::-1], 2 * most)[:, None]
    steps = -slopes / (abs(values) + dampings)
    first = np.argmax(np.linalg.norm(steps, axis=1) <= radius)
    return axes @ steps[first] * scale, bool(first)


def _bfgs(B: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """``B``, corrected to give this ``change`` of the gradient, with Powell's damping."""
    expected = B @ step
    curvature, found = step @ expected, step @ change
    if curvature <= 0:
        return B
    if found < 0.2 * curvature:
        change = expected + (change - expected) * 0.8 * curvature / (curvature - found)
    return B + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature


def _hessian(evaluate: Evaluate, point: Point, spread: np.ndarray) -> np.ndarray:
    """By differences of the gradient, on whichever side is allowed."""
    rows, size = np.zeros((len(spread), len(spread))), 3e-3 * spread
    for i, move in enumerate(np.diag(size)):
        if near := evaluate(point.x + move, spread) or evaluate(point.x - move, spread):
            rows[i] = (near.gradient - point.gradient) / (near.x - point.x)[i]
    return (rows + rows.T) / 2
