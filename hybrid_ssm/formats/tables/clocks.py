"""The frame that each row of a series belongs in, by its columns of time."""

import re

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.dates import elapsed_seconds
from hybrid_ssm.formats.tables.roles import CALENDAR

_DIGITS = "%Y%m%d%H%M%S"
_SPARSEST = 20  # frames for each row
_ADVICE = "name the right column in data.time, or set that to [] to take the rows as they come"


def frame_numbers(
    columns: dict[str, np.ndarray], dates: dict[str, np.ndarray], lines: np.ndarray
) -> np.ndarray:
    """``(N,)`` from 0, of the rows on these ``lines (N,)``. The newest date may come first.

    Of several clocks, the one that shows most gaps counts: an index runs on over a weekend.
    """
    dates = {name: cells for name, cells in dates.items() if (cells != cells[0]).any()}
    if len(lines) < 2 or not (columns or dates):
        return np.arange(len(lines))
    clocks = _calendars(columns)
    if dates and (seconds := elapsed_seconds(dates)) is not None:
        clocks[next(iter(dates))] = seconds
    found = []
    for name, times in (columns | clocks).items():
        if (frames := _frames(name, times, lines)) is not None:
            found.append(frames)
        elif name in clocks and (frames := _frames(name, -times, lines)) is not None:
            found.append(frames[-1] - frames)
    if not found:
        names = " and ".join(map(repr, [*dates, *columns]))
        raise InputError(f"the times in {names} repeat, or are out of order; {_ADVICE}")
    return max(found, key=lambda frames: (frames.max(), frames[0]))


def _calendars(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Seconds, from dates that are numbers: 20240131, or columns of year, month, day and so on."""
    import pandas  # slow to import

    moments = {}
    parts = {name.lower(): column for name, column in columns.items() if name.lower() in CALENDAR}
    if {"year", "month"} <= parts.keys():
        moments[", ".join(parts)] = pandas.to_datetime({"day": 1} | parts, "coerce")
    for name, column in columns.items():
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(\d\d){0,4}", first := f"{column[0]:.15g}"):
            cells = pandas.Series(column).map("{:.15g}".format)
            moments[name] = pandas.to_datetime(cells, "coerce", format=_DIGITS[: len(first) - 2])
    whole = {name: each for name, each in moments.items() if each.notna().all()}
    return {name: (t - t.min()).dt.total_seconds().to_numpy() for name, t in whole.items()}


def _frames(name: str, times: np.ndarray, lines: np.ndarray) -> np.ndarray | None:
    """None unless the times rise. A row without one follows the row before it."""
    steps = np.diff(times)
    if 0 < steps.max() < 1.25 * steps.min():
        return np.arange(len(times))
    known = np.flatnonzero(np.isfinite(times))
    steps, rows = np.diff(times[known]), np.diff(known)
    if not len(steps) or steps.min() <= 0:
        return None
    usual = np.quantile(steps / rows, 0.5, method="lower")
    # The mean undoes rounded times, and months of different lengths.
    steps /= (steps / rows)[abs(steps / rows - usual) <= usual / 2].mean()
    # A clock may jitter by half a step, but a gap is whole frames as far as one can tell.
    gaps = np.where(steps > rows + 0.5, np.rint(steps) - rows, 0)
    odd = (steps < rows / 2) | (gaps > 0) & (abs(steps - np.rint(steps)) > 0.25 + steps / 100)
    odd |= (np.diff(times[known]) == usual + 40) & (times[known[1:]] % 100 == 0)  # 959, 1000
    if odd.any() or gaps.sum() > _SPARSEST * len(times):
        line = lines[known[1 + (odd.argmax() if odd.any() else gaps.argmax())]]
        raise InputError(f"line {line}: the step of {name!r} is uneven; {_ADVICE}")
    skipped = np.zeros(len(times), int)
    skipped[known[1:]] = gaps
    return np.arange(len(times)) + skipped.cumsum()
