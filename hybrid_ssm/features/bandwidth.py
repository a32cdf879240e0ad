"""The band that a recording really holds, whatever its sample rate says."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hybrid_ssm.frames import frames, power_spectra

_STEP = 100  # Hz between the points of the spectrum
_EDGE = 5  # points within which a filter's edge falls
_LOWEST = 2000  # Hz; below it lie the gaps between formants
# In dB. Vowels alone can end in a cliff too, but what is beyond it swells and fades with them.
_CLIFF, _LIFELESS = 20.0, 6.0
_FAINT, _GONE = 62.0, 75.0  # under the peak
_FRAMES = 4000  # from all over the recording
_ENOUGH = 0.8  # of the band of training


def bandwidth(samples: np.ndarray, rate: float) -> float:
    """The frequency in Hz above which ``samples (N,)`` hold nothing; half the rate if none.

    Audio that has been through a telephone, a coder or a lower rate ends in a cliff. The spectrum
    is that of each frequency's loudest moments, which for the high ones are the fricatives.
    """
    size = 2 * round(rate / _STEP)
    if len(samples) < size:
        return rate / 2
    some = frames(samples, size, max(size // 2, len(samples) // _FRAMES))
    window = np.blackman(size).astype(np.float32)
    power = power_spectra(some, window, remove_mean=True)[:, ::2].astype(float) + 1e-30
    level = 10 * np.log10(np.percentile(power, 97, axis=0))
    above = np.maximum.accumulate(level[::-1])[::-1]
    # By how many dB the power above each point swells in the loud moments.
    usual, loud = np.percentile(power[:, ::-1].cumsum(1)[:, ::-1], [30, 97], axis=0)
    swell = 10 * np.log10(loud / usual)
    medians = np.median(sliding_window_view(level, min(_EDGE + 1, len(level))), 1)
    for point in range(_LOWEST // _STEP, len(level) - 1):
        inside = medians[point - 2 * _EDGE]
        depth = above[0] - above[point]
        cliff = above[point] < inside - _CLIFF and (swell[point] < _LIFELESS or depth > _FAINT)
        if cliff or depth > _GONE:
            return float(point * 2 * rate / size)
    return rate / 2


def missing_band(samples: np.ndarray, rate: float, trained: float | None) -> str | None:
    """What to warn of, if the audio lacks much of the band up to ``trained`` Hz.

    For a model that does not know the band of its corpus, that is the whole of ``rate``'s.
    """
    held, needed = bandwidth(samples, rate), min(trained or rate / 2, rate / 2)
    if held >= _ENOUGH * needed:
        return None
    return (
        f"the band from {held / 1000:.1f} to {needed / 1000:.1f} kHz is missing, which the model "
        "listens to: expect larger errors"
    )
