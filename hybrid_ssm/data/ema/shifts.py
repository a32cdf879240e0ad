"""Coils that sit elsewhere in some recordings: they slipped, or were glued on again."""

import itertools
from collections.abc import Sequence

import numpy as np

SHIFT_LIMIT = 6.0  # mm; words and moods move a run's average position by less
_LONGEST_RUN = 256  # longer runs are found in parts, which keeps the search linear
_LASTING = 3  # recordings in a row that make a shift likely to hold for the next one


def mean_position(positions: np.ndarray) -> np.ndarray:
    """The mean ``(C,)`` of ``positions (T, C)``, NaN for a coil that is lost throughout."""
    return np.ma.masked_invalid(positions).mean(0).filled(np.nan)


def find_shifts(
    means: np.ndarray, limit: float = SHIFT_LIMIT, among: Sequence[int] | None = None
) -> np.ndarray:
    """How far ``(N, C)`` each recording's coils are from their usual place; 0 where they are in it.

    ``means (N, C)`` are the mean positions in mm, in the order of recording. Each channel is cut
    into runs of a steady level, and a run is shifted if it lies over ``limit`` from the median.
    One or two recordings alone must lie a third further off.

    Only the recordings ``among`` are looked at. Any other has the lasting shift of the last of
    those before it, since a coil stays where it has slipped to.
    """
    looked_at = np.zeros(len(means), bool)
    looked_at[slice(None) if among is None else list(among)] = True
    shifts = np.zeros_like(means)
    for c, column in enumerate(means.T):
        known = np.flatnonzero(looked_at & ~np.isnan(column))
        if len(known) < _LASTING:
            continue
        values = column[known] - np.median(column[known])
        # The median step between neighbours is about the deviation that is due to the words.
        scatter = max(np.median(abs(np.diff(values))), limit / 20)
        for start, end in _runs(values / scatter):
            level = np.median(values[start:end])
            lasting = end - start >= _LASTING
            least = limit if lasting else 4 / 3 * limit
            if abs(level) > max(least, 4 * scatter / np.sqrt(end - start)):
                shifts[known[start:end], c] = level
                if lasting:
                    shifts[known[start] : known[end] if end < len(known) else None, c] = level
    return shifts


def describe_shifts(names: Sequence[str], channels: Sequence[str], shifts: np.ndarray) -> list[str]:
    """A line for each group of recordings with the same shifts: the channels, then the names."""
    groups: dict[str, list[str]] = {}
    for name, row in zip(names, shifts, strict=True):
        if row.any():
            moved = ", ".join(
                f"{c} {mm:+.0f} mm" for c, mm in zip(channels, row, strict=True) if mm
            )
            groups.setdefault(moved, []).append(name)
    return [f"{moved}: {' '.join(members)}" for moved, members in groups.items()]


def _runs(values: np.ndarray) -> list[tuple[int, int]]:
    """The cut of ``(N,)``, with unit noise, of the least squared error plus a cost per run."""
    sums = np.concatenate([[0], values.cumsum()])
    cost, previous = np.zeros(len(sums)), np.zeros(len(sums), int)
    penalty = 4 * np.log(len(sums))
    for end in range(1, len(sums)):
        starts = np.arange(max(0, end - _LONGEST_RUN), end)
        options = cost[starts] - (sums[end] - sums[starts]) ** 2 / (end - starts)
        cost[end], previous[end] = options.min() + penalty, starts[options.argmin()]
    cuts = [len(values)]
    while cuts[-1]:
        cuts.append(previous[cuts[-1]])
    return list(itertools.pairwise(reversed(cuts)))
