"""The separator and the header of a table, from a sample of its lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.dates import is_date
from hybrid_ssm.formats.tables.numbers import MISSING, decimal_marks

Row = list[str]

HEAD = 2000  # the lines that are looked at
COMMENT = re.compile(r"(?m)^[ \t]*(?:%|//|#(?!N/A|NV\b|[A-Z/0]+[!?])).*")  # but not #REF!

_LONGEST_LINE = 1_000_000
_SEPARATORS = "\t;|, "
_UNIT = re.compile(
    r"[(\[].*|.*[%‰°℃µμ/^²³$€£].*|[nmuckhdMG]?(?:[smgAVWJNKlLTCF]|Hz|Pa|bar|mol|Wh|Ah)\d?|h|1"
    r"|(?i:m?sec|second|min|minute|hour|day|year|hz|deg.*|rad|db\w?|pp[mb]|rpm|bpm|psi|ohm|volt"
    r"|count|percent|unit|a\.?u\.?|mmhg|ft|in|lb|mph|knot|lu?x|px|usd|eur|utc|y+-m+-d+.*|h+:m+.*)s?"
)


class Layout(NamedTuple):
    """Rows of ``width`` cells, from the character ``start`` of a text on.

    A row may also have one of the ``shorter`` lengths, for want of separators at its end. A space
    as ``separator`` stands for any run of blanks.
    """

    separator: str
    start: int
    width: int
    names: Row | None = None
    shorter: Collection[int] = ()
    grouped: bool = True  # whether its numbers may group their thousands


def find_layout(text: str) -> Layout:
    """Titles and comments are skipped. A row of units joins the names, as in ``tt_x (mm)``."""
    head = {m.start(): m[0] for m in islice(re.finditer(r"(?m)^[^\S\n]*+\S.*", text), HEAD)}
    lines = [line for line in head.values() if not COMMENT.match(line)]
    if (longest := max(map(len, lines), default=0)) > _LONGEST_LINE:
        raise InputError(f"a line is longer than the limit, {_LONGEST_LINE:,} characters")
    # Twenty lines from well below any header, or fewer long ones.
    sample = lines[len(lines) // 2 :: len(lines) * (1 + longest // 5000) // 40 + 1]
    separator = ";" if _is_one_column(lines) else _separator(sample)
    rows = [row for line in sample if any(row := split_line(line, separator))]
    rows = rows or [split_line(line, separator) for line in lines]
    names, start = _header(head, separator, max((_count(row)[0] for row in rows), default=0))
    if names and (separator != " " or len(names) == len(split_line(head[start], " "))):
        return Layout(separator, start, _filled(names), names[: _filled(names)])
    # There is no header, or only a title that the spaces have cut into words.
    if all(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in sample):
        raise InputError(f"{sample[0].strip()!r} may be one number or two; add a header")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return Layout(separator, start, width, None, range(max(map(_filled, rows)), width))


def split_line(line: str, separator: str) -> Row:
    """A line's cells, trimmed and unquoted."""
    line = re.sub(r"[ \t]+", " ", line.strip()) if separator == " " else line
    try:
        quoted = csv.reader([line], delimiter=separator, skipinitialspace=True)
        cells = next(quoted) if '"' in line else line.split(separator)
    except csv.Error as error:
        raise InputError(f"not a table ({error})") from None
    return [cell.strip() for cell in cells]


def _count(row: Row) -> tuple[int, int]:
    """How many cells are numbers or dates, and how many are words."""
    filled = [cell for cell in row if cell.lower() not in MISSING]
    numbers = sum(bool(decimal_marks(cell)) or is_date(cell) for cell in filled)
    return numbers, len(filled) - numbers


def _filled(row: Row) -> int:
    """Its length, less the empty cells at its end."""
    return max((i for i, cell in enumerate(row, 1) if cell), default=0)


def _is_one_column(lines: list[str]) -> bool:
    """One name over lines like 1,5 is one column with a decimal comma."""
    named = len(lines) > 1 and not re.search(r"[\t;|,]|^[-+\d.]", lines[0])
    return named and not any(_count([line.strip()])[1] for line in lines[1:])


def _separator(sample: list[str]) -> str:
    """The first that leaves nothing but numbers in most lines, or else the one that leaves most."""
    scores = {}
    for separator in _SEPARATORS:
        rows = [split_line(line, separator) for line in sample]
        counts = [(len(row), *_count(row)) for row in rows]
        if sum(cells > 1 and not words for cells, _, words in counts) > len(rows) / 2:
            return separator
        numbers, words = (sum(count[i] for count in counts) for i in (1, 2))
        # Text has commas and spaces, but not the same number of tabs in every line.
        regular = separator not in ", " and len(set(map(len, rows))) == 1 and len(rows[0]) > 1
        scores[separator] = numbers > 0, regular, numbers - words / 2
    return max(scores, key=scores.__getitem__)


def _header(head: dict[int, str], separator: str, full: int) -> tuple[Row, int]:
    """The names, if any, and where the rows start, each of which has up to ``full`` numbers.

    The header is the last row of words above those, short remarks under a header aside.
    """
    names: Row = []
    start = None
    for place, line in head.items():
        if COMMENT.match(line):  # NumPy writes its header as a comment
            row = split_line(line.lstrip("#%/ \t"), separator)
            if not names and start is None and _count(row) == (0, full):
                names = row
            continue
        row = split_line(line, separator)
        (numbers, words), named = _count(row), _filled(names)
        if start is None and len(row) >= named >= max(_filled(row), full) and _are_units(row):
            units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip("-") for unit in row]
            names = [f"{a} ({b})" if b else a for a, b in zip(names, units, strict=False)]
        elif words > numbers and (not numbers or (numbers < full and _filled(row) > named)):
            if words + numbers >= min(full, named or 2):
                names, start = [re.sub(r"^'(?=[-=+@])", "", name) for name in row], None
        elif not names and numbers > 2 and _counts_up(row) and "." in head[max(head)]:
            start = None
        elif any(row) and (names or (numbers >= words and len(row) >= full)):
            start = place if start is None else start
            if numbers >= min(2, full):
                break
    if start is None or not full:
        raise InputError("it holds no rows of numbers")
    return names, start


def _are_units(row: Row) -> bool:
    """Whether most of the filled cells are known units, or no column has one."""
    filled = [cell for cell in row if cell.strip("-") and cell.lower() not in MISSING]
    if not filled:
        return set(row) - {""} == {"-"}
    numbers, words = _count([cell for cell in filled if cell != "1"])
    known = sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
    return words > 0 and not numbers and 2 * known > len(filled)


def _counts_up(row: Row) -> bool:
    """Whether this is the header 0, 1, 2 ... that pandas gives to columns without names."""
    return all(cell == str(i) for i, cell in enumerate(filter(None, row)))
