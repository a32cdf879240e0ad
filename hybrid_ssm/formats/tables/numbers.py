"""Numbers as people and spreadsheets of any country write them."""

import re
from collections.abc import Sequence

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.dates import is_date

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "?"}

_PLAIN = str.maketrans("\u2212\u2013", "--", "\u00a0\u202f\u2009'\u2019")
_THOUSANDS = r"[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
# A number's form under each decimal mark. The other mark may group its thousands.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:{_THOUSANDS.format(other)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
        r"|[-+]?inf",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return bool(_marks(cell.translate(_PLAIN)))


def parse_numbers(rows: Sequence[Sequence[str]], lines: Sequence[int]) -> np.ndarray:
    """``(N, C)`` from rows of equal length, NaN where missing. ``lines`` numbers them for errors.

    The decimal mark is the one that fits every cell.
    """
    try:
        # Python would read 1_2 as twelve.
        if not any("_" in "".join(row) for row in rows):
            return np.array(rows, float)
    except ValueError:
        pass
    cells = [[cell.translate(_PLAIN) for cell in row] for row in rows]
    mark = _decimal_mark(cells, lines)
    plain = str.maketrans(mark, ".", ",.".replace(mark, ""))
    return np.array(
        [["nan" if c.lower() in MISSING else c.translate(plain) for c in row] for row in cells],
        float,
    )


def _marks(cell: str) -> set[str]:
    return {mark for mark, form in _FORMS.items() if form.fullmatch(cell)}


def _decimal_mark(rows: list[list[str]], lines: Sequence[int]) -> str:
    possible, doubt = {".", ","}, ""
    for line, row in zip(lines, rows, strict=True):
        for cell in row:
            if cell.lower() in MISSING:
                continue
            marks = _marks(cell)
            if not marks and is_date(cell):
                raise InputError(
                    f"line {line}: {cell!r} is a date; dates need a named column of their own"
                )
            if not marks:
                raise InputError(f"line {line}: {cell[:40]!r} is not a number")
            possible &= marks
            if not possible:
                raise InputError(f"line {line}: {cell!r} has another decimal mark than the rest")
            if "," in cell and not doubt:
                doubt = f"line {line}: the comma in {cell!r} may mark decimals or thousands"
    if len(possible) == 2 and doubt:
        raise InputError(f"{doubt}; save the numbers with a decimal point, ungrouped")
    return "." if "." in possible else ","
