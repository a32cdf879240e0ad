"""Short-time analysis for linear prediction. Frame ``t`` starts at sample ``t * hop``."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BLOCK = 1024  # frames whose windows are held at once
_WINDOW = 0.025  # s
_SMOOTHING = 60.0  # Hz: spectra are smoothed by this much, so that no pole sits on one harmonic


def split(samples: np.ndarray, hop: int) -> np.ndarray:
    """Frames ``(T, hop)`` of ``samples (N,)``, the last one filled up with zeros."""
    return np.pad(samples, (0, -len(samples) % hop)).reshape(-1, hop)


def windows(samples: np.ndarray, hop: int, size: int) -> Iterator[np.ndarray]:
    """Blocks ``(frames, size)`` of tapered windows, one centred on each frame; ``size >= hop``."""
    before = (size - hop) // 2
    padded = np.pad(samples, (before, size - hop - before + -len(samples) % hop))
    views = sliding_window_view(padded, size)[::hop]
    for first in range(0, len(views), _BLOCK):
        yield views[first : first + _BLOCK] * taper(size)


def taper(size: int) -> np.ndarray:
    """A Hann window ``(size,)`` without its zeros, of unit energy."""
    window = np.hanning(size + 2)[1:-1]
    return window / np.linalg.norm(window)


def loudness(samples: np.ndarray, rate: int, hop: int) -> np.ndarray:
    """``(T,)``: the root mean square around each frame."""
    blocks = windows(samples, hop, max(hop, round(_WINDOW * rate)))
    return np.concatenate([np.linalg.norm(block, axis=1) for block in blocks])


def correlations(samples: np.ndarray, rate: int, hop: int, order: int, floor: float) -> np.ndarray:
    """``(T, order + 1)``: the autocorrelation around each frame, with 1 at lag 0.

    White noise of ``floor`` times its power makes each positive definite. Silence is white.
    """
    size, lags = max(hop, round(_WINDOW * rate)), np.arange(order + 1)
    r = np.vstack(
        [
            np.stack([np.vecdot(block[:, lag:], block[:, : size - lag]) for lag in lags], 1)
            for block in windows(samples, hop, size)
        ]
    )
    r *= np.exp(-0.5 * (2 * np.pi * _SMOOTHING / rate * lags) ** 2)
    r[:, 0] = r[:, 0] * (1 + floor) + np.finfo(float).tiny
    return r / r[:, :1]


def residual(samples: np.ndarray, predictors: np.ndarray, hop: int) -> np.ndarray:
    """``(T, hop)``: what each frame's own of ``predictors (T, order)`` fails to predict."""
    order, errors = predictors.shape[1], split(samples, hop)
    padded = np.pad(errors.ravel(), (order, 0))
    for i in range(order):
        errors -= predictors[:, i, None] * padded[order - 1 - i : -1 - i].reshape(errors.shape)
    return errors


def per_sample(values: np.ndarray, hop: int) -> np.ndarray:
    """``(T * hop,)``: straight lines through ``values (T,)`` at the frames' centres."""
    centres = hop * np.arange(len(values)) + (hop - 1) / 2
    return np.interp(np.arange(len(values) * hop), centres, values)
