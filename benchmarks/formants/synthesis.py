"""Sentences from a cascade of resonators, so that the true formants are known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from hybrid_ssm.data.hdm.formants import formant_targets

RATE = 16000
_HOP = 40  # samples between changes of the resonators
_VOWELS = ["iy", "ih", "ey", "eh", "ae", "aa", "ao", "ah", "ow", "uh", "uw", "er"]
_CONSONANTS = ["w", "y", "r", "l", "b", "d", "g", "s", "sh", "f"]
_SILENT, _FRICATIVE = ["b", "d", "g", "pause"], ["s", "sh", "f"]
# The range of the formants' scale, and of the pitch in Hz.
VOICES = {"m": (0.95, 1.08, 90, 140), "w": (1.1, 1.22, 170, 240), "c": (1.22, 1.38, 220, 290)}


class Sentence(NamedTuple):
    """``samples (N,)``, and F1-F3 ``(T, 3)`` at the ``times (T,)`` when it is voiced."""

    samples: np.ndarray
    times: np.ndarray
    formants: np.ndarray


def synthesise(voice: str, seed: int, syllables: int = 8) -> Sentence:
    """Random syllables in one of the `VOICES`, 40 dB above a floor of white noise."""
    random = np.random.default_rng(seed)
    scale, pitch = random.uniform(*VOICES[voice][:2]), random.uniform(*VOICES[voice][2:])
    pairs = zip(*(random.choice(kind, syllables) for kind in (_CONSONANTS, _VOWELS)), strict=True)
    said = ["pause", *(phone for pair in pairs for phone in pair), "pause"]
    steps = [random.integers(35, 80) if p in _VOWELS else random.integers(25, 45) for p in said]
    phones = np.repeat(said, steps)

    lowest = formant_targets(said) * random.normal(1, 0.03, (len(said), 3))
    higher = np.arange(3500, 8000, 1000) + random.normal(0, 80, (len(said), 5))
    count = random.choice([5, min(8, int(RATE / 2000 / scale))])  # synthesisers often stop at five
    targets = scale * np.hstack([lowest, higher])[:, :count]
    formants = ndimage.gaussian_filter1d(targets.repeat(steps, 0), 8, axis=0)
    bandwidths = (45 + 0.035 * formants) * random.uniform(0.7, 1.4, count)

    voiced = ~np.isin(phones, _SILENT + _FRICATIVE)
    gain = _envelope(voiced * np.where(np.isin(phones, _VOWELS), 1, 0.5))
    samples = _resonate(gain * _glottal_source(len(gain), pitch, random), formants, bandwidths)
    samples /= samples.std()
    hiss = signal.lfilter(*signal.butter(3, 3000, "high", fs=RATE), random.normal(size=len(gain)))
    samples += 0.3 * hiss * _envelope(np.isin(phones, _FRICATIVE))
    samples += 0.01 * random.normal(size=len(gain))
    scored = np.flatnonzero(ndimage.binary_erosion(voiced, iterations=6))[::4]
    times = (scored + 0.5) * _HOP / RATE
    return Sentence(0.5 * samples / abs(samples).max(), times, formants[scored, :3])


def _envelope(levels: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter1d(levels.astype(float).repeat(_HOP), 4 * _HOP)


def _glottal_source(count: int, pitch: float, random: np.random.Generator) -> np.ndarray:
    """The slope of the flow ``t^2 - t^3`` while the glottis is open, with a little breath."""
    fine = 4  # times the rate, against aliasing
    t = np.arange(fine * count) / (fine * RATE)
    contour = pitch * (1.1 - 0.2 * t / t[-1] + 0.08 * np.sin(5 * t + random.uniform(0, 6)))
    phase = np.cumsum(contour) / (fine * RATE) % 1 / random.uniform(0.4, 0.8)
    pulses = signal.resample_poly(np.where(phase < 1, 2 * phase - 3 * phase**2, 0), 1, fine)
    pulses = signal.lfilter([1], [1, -random.uniform(0, 0.6)], pulses)  # a softer closure
    return pulses + 0.01 * random.normal(size=count)


def _resonate(source: np.ndarray, formants: np.ndarray, bandwidths: np.ndarray) -> np.ndarray:
    """Two-pole resonators in cascade, each with a gain of 1 at 0 Hz."""
    radii, blocks = np.exp(-np.pi * bandwidths / RATE), source.reshape(-1, _HOP).copy()
    first, second = -2 * radii * np.cos(2 * np.pi * formants / RATE), radii**2
    for k in reversed(range(formants.shape[1])):
        past = np.zeros(2)
        for block, a1, a2 in zip(blocks, first[:, k], second[:, k], strict=True):
            state = [-a1 * past[1] - a2 * past[0], -a2 * past[1]]
            block[:] = signal.lfilter([1 + a1 + a2], [1, a1, a2], block, zi=state)[0]
            past = block[-2:]
    return blocks.ravel()
