"""Finding the pauses in speech from the log energies ``(T,)`` of its frames."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

SPAN = 15  # frames in a pause
_MARGIN = 5.0  # how far, in log energy, noise may rise above its quietest: 22 dB
_QUIET, _AROUND = 0.15, 5  # the share of frames that are taken for noise, and over how many
_LASTING, _EXCESS = 20, 0.2  # frames in a true pause, and the log power by which none is missed
_BURST, _BURST_SHARE = 2.5, 0.6  # how far a pause may rise: in log power, and toward the speech


def segments(energy: np.ndarray, most: int) -> list[slice]:
    """Runs of at most ``most`` frames that cover all, cut in the quietest places."""
    cuts = [0]
    while (left := len(energy) - cuts[-1]) > most:
        first, last = cuts[-1] + most // 3, cuts[-1] + min(most, left - most // 3)
        cuts.append(first + int(_levels(energy[first:last]).argmin()) + SPAN // 2)
    return [slice(*ends) for ends in pairwise([*cuts, len(energy)])]


def noise_frames(energy: np.ndarray) -> np.ndarray:
    """``(T,)``: the frames most likely to hold noise alone.

    They are those at each end, unless it is loud enough to be speech. If both are, the quietest
    stretch serves.
    """
    levels, chosen = _levels(energy), np.zeros(len(energy), bool)
    ends = [end for end in (0, len(levels) - 1) if levels[end] <= levels.min() + _MARGIN]
    for first in ends or [int(levels.argmin())]:
        chosen[first : first + SPAN] = True
    return chosen


def quietest_frames(energy: np.ndarray) -> np.ndarray:
    """``(T,)``: the frames in the quietest places, wherever those are."""
    # By the level around it, so that a frame is not chosen for a dip of its own.
    levels = ndimage.uniform_filter1d(energy, _AROUND)
    return levels <= np.quantile(levels, _QUIET)


def pause_doubt(levels: np.ndarray, chosen: np.ndarray) -> float:
    """The doubt, 0 to 1, that the ``chosen`` frames of the log powers ``levels (T,)`` are noise.

    A true pause lasts. If even the quietest 200 ms are louder than those frames, these are the gaps
    and weak sounds of unbroken speech.
    """
    excess = ndimage.uniform_filter1d(levels, _LASTING).min() - levels[chosen].mean()
    return float(np.clip(excess / _EXCESS, 0, 1))


def paused_ends(levels: np.ndarray, quiet: np.ndarray) -> np.ndarray | None:
    """``(T,)``: the frames at the ends, if the ``levels`` of both are near the ``quiet`` ones."""
    floor, top = levels[quiet].mean(), np.quantile(levels, 0.95)
    ends = max(levels[:_LASTING].mean(), levels[-_LASTING:].mean())
    if ends - floor >= min(_BURST, _BURST_SHARE * (top - floor)):
        return None
    chosen = np.zeros(len(levels), bool)
    chosen[:SPAN] = chosen[-SPAN:] = True
    return chosen


def _levels(energy: np.ndarray) -> np.ndarray:
    span = min(SPAN, len(energy))
    return np.convolve(energy, np.full(span, 1 / span), "valid")
