"""The level of the speech in a recording, which neither pauses nor beeps should set.

All functions take the power ``(T, bands)`` of successive frames. ``overlap`` is the number of
frames on each side of a beep that may hold its onset or its end.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from hybrid_ssm.errors import InputError

_RELEASE = 0.25  # per second: the running level falls by about 1 dB
_FEWEST = 15  # frames that can hold speech
# Speech stays above 0.019 and 0.15, held vowels and an articulatory synthesiser's included.
_STEADY, _PURE = 0.012, 0.1


def speech_level(power: np.ndarray) -> float:
    """The power that a tenth of the frames exceed, long pauses aside."""
    loudness = power.mean(1)
    if not loudness.any():
        raise InputError("the audio holds only silence")
    loud = np.percentile(loudness[loudness > 0], 99)
    return float(np.percentile(loudness[loudness > 1e-4 * loud], 90))


def without_beeps(power: np.ndarray, overlap: int) -> np.ndarray:
    """The frames with each beep replaced by the background, if there is speech besides."""
    steady, pure = _tones(power, step := _step(overlap))
    if not (steady | pure).any():
        return power

    def widened(ends: np.ndarray) -> np.ndarray:
        centres = np.append(ends, [False] * step)[step:]
        return maximum_filter1d(centres, 2 * (overlap + step) + 1, mode="constant")

    rest = power[~widened(steady | pure) & power.any(1)]
    if len(rest) < _FEWEST:
        return power
    level, loudness = speech_level(rest), rest.mean(1)
    quiet = rest[loudness <= np.percentile(loudness, 10)]
    if level < 10 * quiet.mean():  # only noise is left, so the steady sound is what matters
        return power
    # A buzzer looks like a synthetic vowel, and counts only where it drowns the speech.
    loud = power.mean(1) / level
    beeps = widened(pure & (loud > 0.01) | steady & (loud > 2))
    return np.where(beeps[:, None], np.resize(quiet, power.shape), power)


class RunningLevel(NamedTuple):
    """The last few frames of a stream: their ``power (H, bands)`` and their ``peaks (H,)``."""

    power: np.ndarray
    peaks: np.ndarray


def running_level(
    power: np.ndarray, shift: float, overlap: int, before: RunningLevel | None = None
) -> tuple[np.ndarray, RunningLevel]:
    """A slowly falling peak ``(T,)`` of frames ``shift`` seconds apart, from earlier ones alone.

    A beep is known only some frames after its onset. The peak then returns to what it was.
    """
    step = _step(overlap)
    held = 2 * step + 1 + overlap
    before = before or RunningLevel(np.zeros((held, power.shape[1])), np.zeros(held))
    power = np.vstack([before.power, power])
    loudness, pure = power.mean(1).tolist(), _tones(power, step)[1].tolist()
    peaks, fall = before.peaks.tolist(), math.exp(-_RELEASE * shift)
    for t in range(held, len(power)):
        if pure[t]:
            peaks.append(min(peaks[-1], peaks[-held]))
        elif any(pure[t - overlap : t]):
            peaks.append(peaks[-1])
        else:
            peaks.append(max(fall * peaks[-1], loudness[t]))
    levels = np.maximum(peaks, loudness)[held:].clip(1e-30)
    return levels, RunningLevel(power[-held:], np.array(peaks[-held:]))


def _step(overlap: int) -> int:
    """The distance between frames to compare. Nearer ones are alike through their overlap."""
    return max(1, overlap // 3)


def _tones(power: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether ``(T,)`` a frame ends two steps of a steady sound, and of a pure tone."""
    total = power.sum(1).clip(1e-300)
    earlier = np.pad(power, ((step, 0), (0, 0)))[: len(power)]
    change = abs(power - earlier).sum(1).clip(max=total) / total + ~power.any(1)
    change = np.maximum(change, np.append(np.ones(step), change)[: len(change)])
    steady = change < _STEADY
    # A buzzer's overtones may beat, but its loudness holds for longer than a voice's can.
    recent = sliding_window_view(np.pad(total, (5 * step, 0)), 5 * step + 1)
    held = (np.ptp(recent, axis=1) < _STEADY * total) & (change < 2 * _PURE)
    for back in range(min(3 * step + 1, len(held))):
        steady[: len(held) - back] |= held[back:]
    # A tone lies in four bands at most, even where they are narrow.
    outside = np.sort(power, 1)[:, :-4].sum(1) / total
    return steady, (change + 10 * outside < _PURE) & (power.shape[1] > 12)
