"""Finding the pauses in speech from the log energies ``(T,)`` of its frames."""

from itertools import pairwise

import numpy as np

SPAN = 15  # frames in a pause
_MARGIN = 5.0  # how far, in log energy, noise may rise above its quietest: 22 dB
_SWELL = 1.3  # the least range of the log energy in a segment that holds speech: 5.6 dB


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


def is_steady(energy: np.ndarray) -> bool:
    """Whether the level varies too little for any speech to stand out from the noise."""
    return bool(np.ptp(_levels(energy)) < _SWELL)


def _levels(energy: np.ndarray) -> np.ndarray:
    span = min(SPAN, len(energy))
    return np.convolve(energy, np.full(span, 1 / span), "valid")
