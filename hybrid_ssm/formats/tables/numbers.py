"""Numbers as people and spreadsheets of any country write them."""

import math
import re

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


def decimal_marks(cell: str) -> list[str]:
    """Those under which this is a number: both for 12 and for 1,234, and none for a word."""
    plain = cell.translate(_PLAIN)
    return [mark for mark, form in _FORMS.items() if form.fullmatch(plain)]


def parse_number(cell: str | float, mark: str, grouped: bool) -> float | None:
    """NaN if it is missing, and None if it is no number under this decimal mark."""
    if isinstance(cell, float):
        return cell
    plain, other = str(cell).strip().translate(_PLAIN), "," if mark == "." else "."
    if _FORMS[mark].fullmatch(plain) and (grouped or other not in plain):
        return float(plain.replace(other, "").replace(",", "."))
    return math.nan if plain.lower() in MISSING else None
