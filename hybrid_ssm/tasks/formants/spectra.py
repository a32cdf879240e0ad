"""The spectra that the tracker listens to, and how far it trusts each."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hybrid_ssm.features.lpc_cepstra import lpc_spectra
from hybrid_ssm.features.pitch import talker_pitch
from hybrid_ssm.frames import centred_frames

RATE, HOP, WINDOW = 16000, 160, 400  # Hz, and samples

_NEARBY = 200  # frames whose loudest sets the level
_OVERSUBTRACTION, _RESIDUE = 1.6, 0.05  # of the noise
_SMOOTHING = 15  # bins of the noise's spectrum
_PASSING = 4  # a sound this many times above what is always there is no background
_LEAST_WEIGHT = 0.01


class Spectra(NamedTuple):
    """``power (T, bins)``, less the background noise, and each frame's ``pitch (T,)``, or NaN.

    ``weights (T,)`` are 1 in a clear vowel, and 0 in silence and frication. ``masking (T, bins)``
    is the share of the power around each frequency that the noise had. ``intensity (T,)`` is
    the mean square of the voice, times the weight.
    """

    power: np.ndarray
    weights: np.ndarray
    pitch: np.ndarray
    masking: np.ndarray
    intensity: np.ndarray


def analyse(samples: np.ndarray) -> Spectra:
    """The spectra of ``samples (N,)`` at `RATE`."""
    samples = samples - samples.mean(dtype=float)
    peak = abs(samples).max() or 1.0
    samples /= peak  # so that float32 has the range for any recording's power
    power = lpc_spectra(centred_frames(samples.astype(np.float32), WINDOW, HOP))
    pitch = talker_pitch(samples, RATE)[: len(power)]
    periodic = ~np.isnan(pitch)

    level = _decibels(power, 200, 3500)
    crest, floor = ndimage.maximum_filter1d(level, _NEARBY), np.percentile(level, 10)
    loud = np.interp(level - crest, [-40, -25], [0, 1])
    sonorant = np.interp(_decibels(power, 80, 1200) - _decibels(power, 2500, RATE), [-3, 6], [0, 1])
    # Creak and whisper have formants but no period. Steady noise has no period and never swells.
    trough = np.maximum(floor, ndimage.minimum_filter1d(level, _NEARBY))
    speech = np.where(periodic, 1, np.interp(level - trough, [6, 12], [0, 1]))
    weights = (loud * sonorant * speech) ** 2
    weights[weights < _LEAST_WEIGHT] = 0

    # Spectral subtraction (Berouti, Schwartz and Makhoul 1979). A held vowel has no background.
    masking = np.zeros_like(power)
    smoothed = ndimage.uniform_filter1d(power, _SMOOTHING)
    quiet = smoothed[(level <= floor) & (level < level.max() - 10) & ~periodic]
    # Without pauses the quietest frames may be fricatives, but those are not always there.
    ever_present = 2 * np.sort(smoothed, 0)[len(power) // 10].clip(1e-20)
    if len(background := quiet[(quiet / ever_present).mean(1) < _PASSING]):
        noise = np.minimum(background.mean(0), ever_present).clip(1e-30)
        masking = noise / smoothed.clip(noise)
        power = np.maximum(power - _OVERSUBTRACTION * noise, _RESIDUE * np.minimum(power, noise))
    intensity = peak**2 * weights * power.mean(1)
    return Spectra(power, weights, pitch, masking, intensity)


def _decibels(power: np.ndarray, low: float, high: float) -> np.ndarray:
    first, end = np.searchsorted(np.linspace(0, RATE / 2, power.shape[1]), [low, high])
    return 10 * np.log10(power[:, first:end].sum(1) + 1e-30)
