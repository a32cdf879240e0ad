"""Short-time analysis for linear prediction. Frame ``t`` starts at sample ``t * hop``."""

import numpy as np

from hybrid_ssm.frames import centred_frames, hann, in_blocks

_WINDOW = 0.025  # s
_SMOOTHING = 60.0  # Hz: spectra are smoothed by this much, so that no pole sits on one harmonic


def loudness(samples: np.ndarray, rate: int, hop: int) -> np.ndarray:
    """``(T,)``: the root mean square around each frame."""
    size = max(hop, round(_WINDOW * rate))
    squares = centred_frames(np.square(samples), size, hop)
    return np.sqrt(np.einsum("tn,n->t", squares, np.square(hann(size), dtype=samples.dtype)))


def correlations(samples: np.ndarray, rate: int, hop: int, order: int, floor: float) -> np.ndarray:
    """``(T, order + 1)``: the autocorrelation around each frame, with 1 at lag 0.

    White noise of ``floor`` times its power makes each positive definite. Silence is white.
    """
    size, lags = max(hop, round(_WINDOW * rate)), np.arange(order + 1)

    def products(block: np.ndarray) -> np.ndarray:
        x = block * hann(size)
        return np.stack([np.vecdot(x[:, lag:], x[:, : size - lag]) for lag in lags], 1)

    r = in_blocks(products, centred_frames(samples, size, hop))
    r *= np.exp(-0.5 * (2 * np.pi * _SMOOTHING / rate * lags) ** 2)
    r[:, 0] = r[:, 0] * (1 + floor) + np.finfo(float).tiny
    return r / r[:, :1]


def residual(samples: np.ndarray, predictors: np.ndarray, hop: int) -> np.ndarray:
    """``(T, hop)``: what each frame's own of ``predictors (T, order)`` fails to predict."""
    order, errors = predictors.shape[1], centred_frames(samples, hop, hop).copy()
    padded = np.pad(errors.ravel(), (order, 0))
    for i in range(order):
        errors -= predictors[:, i, None] * padded[order - 1 - i : -1 - i].reshape(errors.shape)
    return errors


def per_sample(values: np.ndarray, hop: int) -> np.ndarray:
    """``(T * hop,)``: straight lines through ``values (T,)`` at the frames' centres."""
    centres = hop * np.arange(len(values)) + (hop - 1) / 2
    return np.interp(np.arange(len(values) * hop), centres, values)
