"""A rough pitch, and what it says of the size of the talker."""

import numpy as np
import soxr
from scipy import fft

from hybrid_ssm.features.lpc import windows

PERIODIC = 0.35  # the periodicity that noise seldom reaches

_RATE, _HOP, _WINDOW, _SIZE = 4000, 40, 180, 256  # Hz, and samples at that rate
_FINER = 2  # lags for each sample
_LOWEST, _HIGHEST = 60, 500  # Hz


def rough_pitch(samples: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The pitch ``(T,)`` in Hz every 10 ms, and the periodicity ``(T,)``, which is at most 1.

    They are the place and the height of the peak of an autocorrelation. That is made from the
    magnitude of the spectrum and not its square, so that no single harmonic rules it.
    """
    low = np.append(soxr.resample(samples, rate, _RATE), 0)
    band = np.interp(fft.rfftfreq(_SIZE, 1 / _RATE), [30, 50, 800, 1500], [0, 1, 1, 0])
    lags = np.arange(_FINER * _RATE // _HIGHEST, _FINER * _RATE // _LOWEST)
    pitches, heights = [], []
    for block in windows(low, _HOP, _WINDOW):
        magnitudes = abs(fft.rfft(block.astype(np.float32), _SIZE)) * band.astype(np.float32)
        correlations = fft.irfft(magnitudes, _FINER * _SIZE)
        candidates = correlations[:, lags]
        pitches.append(_FINER * _RATE / lags[candidates.argmax(1)])
        heights.append(candidates.max(1) / correlations[:, 0].clip(1e-30))
    return np.concatenate(pitches), np.concatenate(heights)


def usual_scale(pitch: np.ndarray) -> np.ndarray:
    """How much higher than a man's the formants tend to be at this pitch, give or take 7%."""
    return (pitch / 120) ** 0.3
