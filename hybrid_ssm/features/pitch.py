"""Pitch and voicing by the autocorrelation (Boersma 1993), and what a pitch says of a talker."""

import math

import numpy as np
import soxr
from scipy import fft, ndimage

from hybrid_ssm.features.lpc import loudness
from hybrid_ssm.frames import centred_frames, hann, in_blocks, power_spectra

LOWEST, HIGHEST = 55.0, 420.0  # Hz, in speech

_QUIET = 0.02  # of the loudest frame's amplitude: below it, what is periodic is taken for hum
_OCTAVE = 0.06  # of correlation, by which a period must beat its half


class PitchTracker:
    """Takes the best peak of each frame's autocorrelation, divided by that of the window.

    Args:
        rate: of the samples, in Hz.
        hop: the samples from one frame to the next.
        highest: the highest pitch, in Hz.
        exponent: on the spectrum's magnitude. 2 gives the plain autocorrelation. With 1, a harmonic
            that lies on a formant does not pass for the pitch.
        threshold: the least height of a voiced frame's peak.
    """

    def __init__(
        self,
        rate: int,
        hop: int,
        highest: float = HIGHEST,
        exponent: int = 2,
        threshold: float = 0.5,
    ) -> None:
        self.rate, self.hop, self.exponent, self.threshold = rate, hop, exponent, threshold
        self.lags = np.arange(int(rate / highest), math.ceil(rate / LOWEST) + 1)
        self.window = window = hann(max(hop, round(2.5 * rate / LOWEST)))
        self.own = np.correlate(window, window, "full")[len(window) - 1 :][: self.lags[-1] + 2]
        self.length = fft.next_fast_len(len(window) + len(self.own), real=True)
        hertz = fft.rfftfreq(self.length, 1 / rate)
        # The lowest harmonics are the steadiest, and what lies below them is rumble.
        self.band = (hertz > LOWEST) / (1 + (hertz / 1500) ** 4)

    def __call__(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's period ``(T,)`` in samples, and whether it is voiced ``(T,)``.

        The period runs on through unvoiced frames, from one voiced neighbour to the other.
        """
        periods, heights = self.peaks(samples)
        level = loudness(samples, self.rate, self.hop)
        audible = level > _QUIET * level.max()
        voiced = ndimage.median_filter((heights > self.threshold) & audible, 3)
        if not voiced.any():
            return np.full(len(voiced), self.rate / math.sqrt(LOWEST * HIGHEST)), voiced
        steady = ndimage.median_filter(periods[voiced], 5)
        return np.interp(np.arange(len(voiced)), np.flatnonzero(voiced), steady), voiced

    def peaks(self, samples: np.ndarray) -> np.ndarray:
        """``(2, T)``: the lag and the height of each frame's best peak, with no smoothing."""
        return in_blocks(self._best_peaks, centred_frames(samples, len(self.window), self.hop)).T

    def _best_peaks(self, frames: np.ndarray) -> np.ndarray:
        window, band, own = (x.astype(frames.dtype) for x in (self.window, self.band, self.own))
        spectra = power_spectra(frames, window, self.length) ** (self.exponent / 2)
        r = fft.irfft(spectra * band, self.length)[:, : len(own)]
        r = (r / np.maximum(r[:, :1], np.finfo(r.dtype).tiny) / own)[:, self.lags[0] - 1 :]

        # A parabola through each peak and its neighbours finds it between samples.
        left, middle, right = r[:, :-2], r[:, 1:-1], r[:, 2:]
        is_peak = (middle > left) & (middle >= right)
        curvatures = np.where(is_peak, (middle - left) + (middle - right), np.inf)
        shifts = (right - left) / (2 * curvatures)
        heights = np.where(is_peak, middle + shifts * (right - left) / 4, -1)
        best = (heights.clip(max=1) - _OCTAVE * np.log2(self.lags)).argmax(1)
        rows = np.arange(len(r))
        return np.column_stack([self.lags[best] + shifts[rows, best], heights[rows, best]])


_TALKER = PitchTracker(4000, 40, highest=500, exponent=1, threshold=0.3)  # a low rate is quick
_EMPHASIS = 0.8  # without it, rumble passes for a low voice


def talker_pitch(samples: np.ndarray, rate: int) -> np.ndarray:
    """The pitch ``(T,)`` in Hz of a man, a woman or a child, every 10 ms; NaN where unvoiced."""
    low = np.pad(soxr.resample(samples.astype(np.float32), rate, _TALKER.rate), 1)
    periods, voiced = _TALKER(low[1:] - _EMPHASIS * low[:-1])
    return np.where(voiced, _TALKER.rate / periods, np.nan)


def usual_scale(pitch: np.ndarray) -> np.ndarray:
    """How much higher than a man's the formants tend to be at this pitch, give or take 7%."""
    return (pitch / 120) ** 0.3
