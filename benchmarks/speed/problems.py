"""Random stable models, with data drawn from them."""

from typing import Any

import numpy as np

Parameters = dict[str, np.ndarray]


def linear_models(count: int, n: int, m: int, seed: int = 0) -> Parameters:
    """``F, Q, H, R, m0, P0`` for ``count`` models, each with dense covariances."""
    random = np.random.default_rng(seed)

    def covariance(size: int, scale: float) -> np.ndarray:
        root = random.normal(size=(count, size, size))
        return scale * (root @ root.mT / size + np.eye(size))

    return {
        "F": 0.95 * np.linalg.qr(random.normal(size=(count, n, n))).Q,
        "Q": covariance(n, 0.05),
        "H": random.normal(size=(count, m, n)) / np.sqrt(n),
        "R": covariance(m, 0.25),
        "m0": random.normal(size=(count, n)),
        "P0": covariance(n, 0.5),
    }


def encoded(batch: int, frames: int, n: int, m: int) -> Parameters:
    """An ``H`` and an ``R`` for every frame, as an encoder would give."""
    drawn = linear_models(batch * frames, n, m, seed=3)
    return {name: drawn[name].reshape(batch, frames, m, -1) for name in "HR"}


def flat(value: Any, gradients: dict[str, Any]) -> np.ndarray:
    """One array to compare. Of the gradient by a covariance, only the symmetric part counts."""
    arrays = {name: np.asarray(gradients[name]) for name in sorted(gradients)}
    arrays |= {name: (arrays[name] + arrays[name].mT) / 2 for name in ("Q", "R", "P0")}
    return np.concatenate([np.asarray(value), *arrays.values()], axis=None)


def first(p: Parameters) -> Parameters:
    """The first model alone."""
    return {name: value[0] for name, value in p.items()}


def observations(p: Parameters, batch: int, frames: int, seed: int = 1) -> np.ndarray:
    """``(batch, frames, m)`` from one model, or from one for each sequence."""
    random = np.random.default_rng(seed)

    def noise(cov: np.ndarray, count: int) -> np.ndarray:
        return np.linalg.cholesky(cov) @ random.normal(size=(count, batch, cov.shape[-1], 1))

    states = noise(p["Q"], frames)
    states[0] = p["m0"][..., None] + noise(p["P0"], 1)[0]
    for t in range(1, frames):
        states[t] += p["F"] @ states[t - 1]
    return np.ascontiguousarray((p["H"] @ states + noise(p["R"], frames))[..., 0].swapaxes(0, 1))
