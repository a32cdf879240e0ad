"""The numbers that programs write in place of a missing value."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hybrid_ssm.errors import InputError

HUGE = 1e20  # from here up lie NDI's -3.697314e28, netCDF's 9.97e36 and the largest floats

_NINES = [10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01, 0.001)]
_FULL_SCALE = [32767, 32768, 65535, 2**31 - 1, 2**31]  # of whole numbers
_SIZES = np.array([*_NINES, *_FULL_SCALE, 1e6, 1e9])
_USUAL = np.array([*_SIZES, *-_SIZES, -99, -99.9, -99.99])
_USUAL = np.union1d(_USUAL, _USUAL.astype(np.float32))  # as a binary file holds 999.9
_APART = 3  # times the span of a column's other values
_VARIED = 10  # distinct values, without which a column's span means little


def find_marks(values: np.ndarray) -> np.ndarray:
    """Which of the positions ``(N, C)`` are marks, far from all else in their column.

    A mark is a usual one, such as -999, or any extreme that is repeated exactly.
    """
    marks = np.zeros(values.shape, bool)
    for c, column in enumerate(values.T):
        held = _usual_among(column)
        rest, counts = np.unique(
            column[~np.isin(column, held) & ~np.isnan(column)], return_counts=True
        )
        found = [mark for mark in held if (far_from(mark, rest) if len(rest) else len(held) == 1)]
        for end, others in ((0, rest[1:]), (-1, rest[:-1])) if len(rest) > _VARIED else ():
            if counts[end] > 1 and far_from(rest[end], others):
                found.append(rest[end])
        marks[:, c] = np.isin(column, found)
    return marks


def series_marks(columns: dict[str, np.ndarray]) -> list[float]:
    """The usual marks that mean missing throughout a file with these ``(N,)`` columns.

    Such a number lies apart from the measurements of some column, and among those of none.
    """
    verdicts: dict[float, dict[str, str]] = defaultdict(dict)
    for name, column in columns.items():
        held = _usual_among(column)
        for value in held:
            rest = column[np.isfinite(column) & ~np.isin(column, held)]
            verdicts[value].setdefault(_verdict(value, int((column == value).sum()), rest), name)
    for value, where in verdicts.items():
        if {"mark", "measurement"} <= where.keys() or ("unclear" in where and "mark" not in where):
            names = " and ".join(map(repr, where.values()))
            raise InputError(
                f"{value:.10g} in {names} may be a measurement or mean missing: "
                "list the numbers that mean missing in data.missing, or set it to []"
            )
    return [value for value, where in verdicts.items() if "mark" in where]


def _usual_among(column: np.ndarray) -> list[float]:
    """The usual marks that a column has. A huge number is one, unless it is one of many."""
    least, most = np.fmin.reduce(column), np.fmax.reduce(column)
    held = [mark for mark in _USUAL[(least <= _USUAL) & (most >= _USUAL)] if mark in column]
    if max(-least, most) < HUGE:
        return held
    huge = np.unique(column[np.isfinite(column) & (abs(column) >= HUGE)])
    return [*held, *huge] if len(set(abs(huge))) == 1 else held


def _verdict(value: float, count: int, rest: np.ndarray) -> str:
    """What a number that a column has ``count`` times seems to be, beside the ``rest (N,)``."""
    distinct, counts = np.unique(rest, return_counts=True)
    if abs(value) >= HUGE or (value < 0 and abs(value) not in _FULL_SCALE and (rest >= 0).all()):
        return "mark"
    if len(distinct) < 2:  # a switch that is off or at full scale has no span to go by
        return "measurement" if len(distinct) and abs(value) in _FULL_SCALE else "unclear"
    if far_from(value, distinct, 1):
        return "mark"
    return (
        "unclear" if far_from(value, distinct, 0.25) or count > 5 * counts.max() else "measurement"
    )


def far_from(values: np.ndarray | float, rest: np.ndarray, spans: float = _APART) -> np.ndarray:
    """Whether ``values`` lie outside the range of ``rest (N,)`` by so many times that range."""
    margin = spans * np.ptp(rest)
    return np.less(values, rest.min() - margin) | np.greater(values, rest.max() + margin)


def describe_marks(values: np.ndarray | Sequence[float]) -> str:
    """The warning for these marks."""
    return f"{' and '.join(f'{v:.10g}' for v in np.unique(values)[:3])} is taken to mean missing"
