"""LPC cepstra of the band below a ceiling, in which the resonances of the vocal tract show."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hybrid_ssm.frames import hann, power_spectra

RESONANCES = 4  # below the ceiling, which for a vocal tract of 17.5 cm is at
CEILING = 4000.0  # Hz

_ORDER = 2 * RESONANCES + 2  # two more poles take the slope of the voice
_CORNER = 100.0  # Hz: above it, the pre-emphasis rises by 6 dB an octave
_FLOOR = 1e-3  # of the power: keeps the poles out of the depths of a spectrum's valleys


def lpc_spectra(frames: np.ndarray, remove_mean: bool = False) -> np.ndarray:
    """The power ``(T, bins)`` of ``frames (T, size)``, padded so that no lag in use wraps round."""
    size = frames.shape[1]
    length = 1 << (size + 4 * _ORDER).bit_length()
    return power_spectra(frames, hann(size).astype(frames.dtype), length, remove_mean)


def band_cepstra(
    power: np.ndarray, rate: float, ceilings: Sequence[float], count: int
) -> np.ndarray:
    """``c[1] .. c[count]`` of ``power (T, bins)`` below each ceiling: ``(ceilings, T, count)``.

    Selective linear prediction (Makhoul 1975) gives what resampling to twice the ceiling would::

        r[k] = sum_{f < ceiling} emphasis(f) power(f) cos(pi k f / ceiling)
    """
    terms = _terms(rate, power.shape[1], tuple(ceilings))
    r = (terms.astype(power.dtype) @ power.T).reshape(_ORDER + 1, -1).astype(float)
    r[0] = r[0] * (1 + _FLOOR) + np.finfo(float).tiny
    return _cepstra(_levinson(r / r[0]), count).T.reshape(len(ceilings), len(power), count)


def cepstral_variances(count: int) -> np.ndarray:
    """``(count,)``: how far a vowel's `band_cepstra` lie from those of its resonances.

    The first two also carry the slope of the voice and of the microphone.
    """
    return (0.43 * np.arange(1, count + 1) ** -0.7) ** 2 + np.pad([0.09, 0.01], (0, count - 2))


@lru_cache(8)
def _terms(rate: float, bins: int, ceilings: tuple[float, ...]) -> np.ndarray:
    """``((p + 1) * ceilings, bins)``: what each bin adds to each autocorrelation."""
    f, ceiling = np.linspace(0, rate / 2, bins), np.array(ceilings)[:, None]
    inside = np.clip((ceiling - f) / f[1] + 0.5, 0, 1) * np.where(f > 0, 1, 0.5)
    cosines = np.cos(np.pi / ceiling * np.arange(_ORDER + 1)[:, None, None] * f)
    return (cosines * inside * (f**2 + _CORNER**2) / rate**2).reshape(-1, bins)


def _levinson(r: np.ndarray) -> np.ndarray:
    """Predictors ``a (p + 1, T)`` from autocorrelations of that shape; ``a[0]`` is unused."""
    a, error = np.zeros_like(r), r[0].copy()
    for i in range(1, len(r)):
        reflection = (r[i] - _convolved(a, r, i)) / error
        a[1:i] -= reflection * a[i - 1 : 0 : -1]
        a[i], error = reflection, error * (1 - reflection**2)
    return a


def _cepstra(a: np.ndarray, count: int) -> np.ndarray:
    """``(count, T)``, by ``n c[n] = n a[n] + sum_{k < n} k c[k] a[n - k]`` (Atal 1974)."""
    scaled = np.zeros((count + 1, a.shape[1]))
    for n in range(1, count + 1):
        scaled[n] = _convolved(a, scaled, n) + (n * a[n] if n < len(a) else 0)
    return scaled[1:] / np.arange(1, count + 1)[:, None]


def _convolved(a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    """``sum_{0 < k < n} a[k] b[n - k]``."""
    return np.einsum("kt,kt->t", a[1:n], b[n - 1 : max(0, n - len(a)) : -1])
