"""Pitch and voicing from the autocorrelation, and the pulses that stand for them in a vocoder."""

import math

import numpy as np
from scipy import fft, ndimage

from hybrid_ssm.features.lpc import loudness, per_sample, taper, windows

LOWEST, HIGHEST = 55.0, 420.0  # Hz

_VOICED = 0.5  # the least correlation between one period and the next
_QUIET = 0.02  # of the loudest frame's amplitude: below it, what is periodic is taken for hum
_OCTAVE = 0.06  # of correlation, by which a period must beat its half
_SWEEP = 0.003  # s: the length of a pulse


def track_pitch(samples: np.ndarray, rate: int, hop: int) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's period ``(T,)`` in samples, and whether it is voiced ``(T,)``.

    The period runs on through unvoiced frames, from one voiced neighbour to the other.
    """
    size = max(hop, round(2.5 * rate / LOWEST))
    peaks = [_best_peaks(block, rate) for block in windows(samples, hop, size)]
    periods, heights = np.hstack(peaks)
    level = loudness(samples, rate, hop)
    voiced = ndimage.median_filter((heights > _VOICED) & (level > _QUIET * level.max()), 3)
    if not voiced.any():
        return np.full(len(voiced), rate / math.sqrt(LOWEST * HIGHEST)), voiced
    steady = ndimage.median_filter(periods[voiced], 5)
    return np.interp(np.arange(len(voiced)), np.flatnonzero(voiced), steady), voiced


def pulse_train(periods: np.ndarray, rate: int, hop: int) -> np.ndarray:
    """``(T * hop,)``: pulses of about unit power and no mean, at the frames' ``periods (T,)``."""
    period = per_sample(periods, hop)
    pulses = np.diff(np.floor(np.cumsum(1 / period)), prepend=-1)
    # A sweep has an impulse's flat spectrum, without the peak that would make loud speech clip.
    size = 2 * round(_SWEEP * rate / 2)
    f = fft.rfftfreq(3 * size)
    sweep = fft.irfft(np.exp(-2j * np.pi * size * (f + f**2)))
    return np.convolve((pulses - 1 / period) * np.sqrt(period), sweep)[size : size + len(period)]


def _best_peaks(block: np.ndarray, rate: int) -> np.ndarray:
    """``(2, frames)``: the lag and the height of the best peak of each window's autocorrelation."""
    lags = np.arange(int(rate / HIGHEST), math.ceil(rate / LOWEST) + 1)
    length = fft.next_fast_len(block.shape[1] + lags[-1] + 2, real=True)
    hertz = fft.rfftfreq(length, 1 / rate)
    # The lowest harmonics are the steadiest, and what lies below them is rumble.
    band = (hertz > LOWEST) / (1 + (hertz / 1500) ** 4)
    r = fft.irfft(abs(fft.rfft(block, length)) ** 2 * band, length)[:, : lags[-1] + 2]
    own = fft.irfft(abs(fft.rfft(taper(block.shape[1]), length)) ** 2, length)[: lags[-1] + 2]
    r = r / np.maximum(r[:, :1], np.finfo(float).tiny) / own

    # A parabola through each peak and its neighbours finds it between samples.
    left, middle, right = r[:, lags - 1], r[:, lags], r[:, lags + 1]
    is_peak = (middle > left) & (middle >= right)
    shifts = (right - left) / np.where(is_peak, 2 * ((middle - left) + (middle - right)), np.inf)
    heights = np.where(is_peak, middle + shifts * (right - left) / 4, -1)
    best = np.arange(len(r)), (heights.clip(max=1) - _OCTAVE * np.log2(lags)).argmax(1)
    return np.stack([(lags + shifts)[best], heights[best]])
