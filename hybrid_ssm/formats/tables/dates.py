"""Dates and times of day in a table."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{4})|\d{4}-\d\d|\d{4}-?Q[1-4]"
    r"|(?:\d\d?[- ])?[A-Z][a-z]{2}[- ](?:\d\d, )?\d{4}|\d\d?-[A-Z][a-z]{2}-\d\d"
)
_DATE = re.compile(rf"(?:(?:{_DAY})(?:[T ]{_CLOCK})?|{_CLOCK})(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?")


def is_date(cell: str) -> bool:
    """Whether this is a date, a time of day, or both."""
    return bool(_DATE.fullmatch(cell))


def elapsed_seconds(cells: Sequence[str]) -> np.ndarray | None:
    """``(N,)`` since the first cell, if all rise and are ISO dates: 01/02/2024 is ambiguous."""
    try:
        moments = [datetime.fromisoformat(_complete(cell)) for cell in cells]
    except ValueError:
        return None
    moments = [moment.replace(tzinfo=moment.tzinfo or UTC) for moment in moments]
    seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return seconds if (np.diff(seconds) > 0).all() else None


def _complete(cell: str) -> str:
    if re.fullmatch(r"\d\d:\d\d:.*", cell):
        return f"2000-01-01T{cell}"
    return f"{cell}-01" if re.fullmatch(r"\d{4}-\d\d", cell) else cell
