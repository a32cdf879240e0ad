"""Dates and times of day in a table."""

import re
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import held_warnings

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{4})|\d{4}-\d\d|\d{4}-?Q[1-4]"
    r"|(?:\d\d?[- ])?[A-Z][a-z]{2,8}[- ](?:\d\d?, )?\d{4}|\d\d?-[A-Z][a-z]{2}-\d\d"
)
_DATE = re.compile(rf"(?:(?:{_DAY})(?:[T ]{_CLOCK})?|{_CLOCK})(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?")


def is_date(cell: str) -> bool:
    """Whether this is a date, a time of day, or both."""
    return bool(_DATE.fullmatch(cell))


def elapsed_seconds(columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """``(N,)`` from the columns of dates of a table; None unless they rise, or fall, throughout.

    A column of days and one of times go together. 01/02/2024 is read in the order of day and month
    that leaves the smaller gaps.
    """
    import pandas  # slow to import

    texts = {
        name: pandas.Series(cells, dtype=object).str.strip() for name, cells in columns.items()
    }
    firsts = {name: next(c for c in cells if isinstance(c, str)) for name, cells in texts.items()}
    time = next((name for name, first in firsts.items() if re.match(_CLOCK, first)), None)
    day = next((name for name, first in firsts.items() if not re.match(_CLOCK, first)), None)
    cells: Any = "2000-01-01" if day is None else texts[day]
    if time is not None and (day is None or ":" not in firsts[day]):
        cells = cells + " " + texts[time]
    known, guess = cells.notna().to_numpy(), pandas.tseries.api.guess_datetime_format
    first = str(cells[known.argmax()])
    with held_warnings():  # of an order that does not fit the first date
        forms = [(guess(first, day_first) or "mixed", day_first) for day_first in (False, True)]
    readings = []
    for form, day_first in [("ISO8601", False)] if re.match(r"\d{4}\W\d", first) else forms:
        moments = pandas.to_datetime(cells, "coerce", day_first, utc=True, format=form)
        seconds = (moments - moments.min()).dt.total_seconds().to_numpy(copy=True)
        if day is None:  # midnight may pass
            seconds[known] = np.unwrap(seconds[known], period=86400)
        steps = np.diff(seconds[known])
        if len(steps) and ((steps > 0).all() or (steps < 0).all()):
            readings.append((abs(steps).max() / np.median(abs(steps)), seconds))
    if not readings and (odd := next((c for c in cells.dropna() if not is_date(c)), None)):
        raise InputError(f"it has {odd[:40]!r} among its dates")
    return min(readings, key=lambda reading: reading[0])[1] if readings else None
