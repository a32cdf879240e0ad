"""The numbers that programs write in place of a missing value."""

import numpy as np

HUGE = 1e20  # from here up lie NDI's -3.697314e28, netCDF's 9.97e36 and the largest floats

_NINES = [10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01, 0.001)]
_MARKS = np.array([*_NINES, 32767, 32768, 65535, 1e6, 1e9, 2**31 - 1, 2**31])
_APART = 3  # times the span of a column's other values
_VARIED = 10  # distinct values, without which a column's span means little


def find_marks(values: np.ndarray) -> np.ndarray:
    """Which of ``values (N, C)`` are such marks: -999, 9999, 1000000, -3.697314e28 and the like.

    Any of them could be a measurement, so it counts only far from all else in its column.
    """
    size = abs(values)
    # A binary file holds 999.9 in single precision.
    suspect = np.isin(size, [*_MARKS, *_MARKS.astype(np.float32)]) | (size >= HUGE) & (
        size < np.inf
    )
    marks = np.zeros(values.shape, bool)
    for c in np.flatnonzero(suspect.any(0)):
        column = values[:, c]
        rest = column[~suspect[:, c] & np.isfinite(column)]
        if len(rest):
            marks[:, c] = suspect[:, c] & far_from(column, rest)
        else:  # the column is lost throughout, unless it holds measurements of that size
            marks[:, c] = suspect[:, c] & (len(set(column[suspect[:, c]])) == 1)
    return marks


def find_held_extremes(values: np.ndarray) -> np.ndarray:
    """Marks of any number, in ``values (N, C)`` of something that moves smoothly.

    They are a column's least or greatest value, repeated exactly and far from all the others.
    """
    marks = np.zeros(values.shape, bool)
    for c, column in enumerate(values.T):
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(distinct) > _VARIED:
            for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
                if counts[end] > 1 and far_from(distinct[end], rest):
                    marks[:, c] |= column == distinct[end]
    return marks


def far_from(values: np.ndarray | float, rest: np.ndarray, spans: float = _APART) -> np.ndarray:
    """Whether ``values`` lie outside the range of ``rest (N,)`` by so many times that range."""
    margin = spans * np.ptp(rest)
    return np.less(values, rest.min() - margin) | np.greater(values, rest.max() + margin)


def describe_marks(values: np.ndarray) -> str:
    """The warning for these marks."""
    return f"{' and '.join(f'{v:.10g}' for v in np.unique(values)[:3])} is taken to mean missing"
