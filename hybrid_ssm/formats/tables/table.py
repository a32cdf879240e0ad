"""Tables of numbers, as programs write them and as spreadsheets save them."""

import csv
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.tables.dates import elapsed_seconds, is_date
from hybrid_ssm.formats.tables.numbers import MISSING, is_number, parse_numbers
from hybrid_ssm.text import read_text

Row = list[str]

ELAPSED = "time (s)"  # the name that a column of dates gets

_SEPARATORS = "\t;|, "
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]))")  # but not a spreadsheet's #REF!
_UNIT = re.compile(
    r"[(\[]?(s|sec|ms|(?:[mcuµ]?m|deg|°|rad)(?:/s\^?[2²]?)?|hz|-|)[)\]]?", re.IGNORECASE
)


class Table(NamedTuple):
    """``values (N, C)``, NaN in empty cells, under the header's ``names`` if there is one."""

    names: list[str] | None
    values: np.ndarray


def read_table(path: Path | str) -> Table:
    """Read CSV, TSV, or numbers between spaces. See `parse_table`."""
    with naming(path):
        return parse_table(read_text(path))


def parse_table(text: str) -> Table:
    """Find the separator, the decimal mark and the header. Skip titles, comments and blank lines.

    A row of units under the header joins the names, as in ``tt_x (mm)``. A column of rising ISO
    dates becomes `ELAPSED`.
    """
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip()}
    separator = _separator([line for line in lines.values() if not is_comment(line)])
    rows = {n: split_line(line, separator) for n, line in lines.items()}
    names, first = _header(rows)
    if names and separator == " " and len(names) != len(rows[first]):
        names = None  # a title, which the spaces have cut into words
    body = {n: row for n, row in rows.items() if n >= first and not is_comment(lines[n])}
    if names is None and all(re.fullmatch(r"-?\d+,\d+", lines[n].strip()) for n in body):
        raise InputError(
            f"line {first}: {lines[first].strip()!r} may be one number or two; add a header"
        )
    names, cells, clock = _without_words(names, _rectangle(body, names))
    values = parse_numbers(cells, list(body))
    if names and clock is not None:
        names, values = [ELAPSED, *names], np.column_stack([clock, values])
    values = _without_spacers(values, [n if not any(row) else 0 for n, row in body.items()])
    return _without_margins(names, values)


def split_line(line: str, separator: str) -> Row:
    """A line's cells, trimmed and unquoted. A space as separator stands for any run of blanks."""
    if '"' not in line:
        if separator == " ":
            return re.findall(r"[^ \t]+", line)
        return [cell.strip() for cell in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"not a table ({error})") from None


def is_comment(line: str) -> bool:
    """Whether a line starts with ``#``, ``%`` or ``//``."""
    return bool(_COMMENT.match(line))


def are_units(row: Row) -> bool:
    """Whether most of the filled cells are known units, so that the rest are units too."""
    if set(row) == {"-"}:  # no column has one
        return True
    filled = [cell for cell in row if cell.lower() not in MISSING]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _count(row: Row) -> tuple[int, int]:
    """How many cells are numbers or dates, and how many are words."""
    filled = [cell for cell in row if cell.lower() not in MISSING]
    numbers = sum(is_number(cell) or is_date(cell) for cell in filled)
    return numbers, len(filled) - numbers


def _separator(lines: list[str]) -> str:
    """The first that leaves nothing but numbers in most lines, or else the one that leaves most."""
    if len(lines) > 1 and not re.search(r"[\t;|,]|^[-+\d.]", lines[0]):
        # One name over lines like 1,5 is one column with a decimal comma.
        cells = [line.strip() for line in lines[1:]]
        if all(is_number(cell) or cell.lower() in MISSING for cell in cells):
            return ";"
    sample, scores = lines[len(lines) // 2 :: len(lines) // 40 + 1], {}
    for separator in _SEPARATORS:
        rows = [split_line(line, separator) for line in sample]
        counts = [_count(row) for row in rows]
        clean = sum(
            len(row) > 1 and not words for row, (_, words) in zip(rows, counts, strict=True)
        )
        if clean > len(rows) / 2:
            return separator
        scores[separator] = sum(numbers - words / 2 for numbers, words in counts)
    return max(scores, key=scores.__getitem__)


def _header(rows: dict[int, Row]) -> tuple[Row | None, int]:
    """The names, if any, and the line where the numbers start.

    The header is the last row of words before those, short remarks under a header aside.
    """
    sample = list(rows.values())[len(rows) // 2 :: len(rows) // 40 + 1]
    full = max((_count(row)[0] for row in sample), default=0)
    names, first = None, 0
    for line, row in rows.items():
        if is_comment(row[0]):  # NumPy writes its header as a comment
            row = [cell for cell in (row[0].lstrip("#%/ "), *row[1:]) if cell]
            if names is None and not first and _count(row) == (0, full):
                names = row
            continue
        numbers, words = _count(row)
        if names and len(row) == len(names) and not numbers and are_units(row):
            units = [unit.strip("()[]-") for unit in row]
            names = [f"{a} ({b})" if b else a for a, b in zip(names, units, strict=True)]
        elif words > numbers and words + numbers >= min(full, len(_trimmed(names or [])) or 2):
            names, first = [re.sub(r"^'(?=[-=+@])", "", name) for name in row], 0
        elif not names and numbers > 2 and _counts_up([cell for cell in row if cell], rows):
            first = 0
        elif numbers >= words and any(row) and (len(row) >= full or names):
            first = first or line
            if numbers >= min(2, full):
                break
    if not first or not full:
        raise InputError("it holds no rows of numbers")
    return names, first


def _counts_up(row: Row, rows: dict[int, Row]) -> bool:
    """Whether this is the header 0, 1, 2 ... that pandas gives to columns without names."""
    last = "".join(next(reversed(rows.values())))
    return row == list(map(str, range(len(row)))) and "." in last


def _trimmed(row: Row) -> Row:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _rectangle(rows: dict[int, Row], names: Row | None) -> list[Row]:
    """Rows of one length. They may differ in the separators after the last column only."""
    if names:
        width = len(_trimmed(names))
    else:
        usual = Counter(len(row) for row in rows.values() if any(row)).most_common(1)[0][0]
        width = max(len(_trimmed(row[:usual])) for row in rows.values())
    for line, row in rows.items():
        if len(row) != width and any(row) and (len(row) < width or any(row[width:])):
            expected = "the header has" if names else "other lines have"
            raise InputError(f"line {line}: {len(_trimmed(row))} cells, but {expected} {width}")
    return [row[:width] if any(row) else [""] * width for row in rows.values()]


def _without_words(
    names: Row | None, rows: list[Row]
) -> tuple[Row | None, list[Row], np.ndarray | None]:
    """Drop the named columns of dates, and those of words, such as remarks or phones.

    Third come the seconds ``(N,)`` that the dates stand for, if nothing else gives the time.
    """
    if not names:
        return names, rows, None
    kept, dates = [], []
    for i, name in enumerate(_trimmed(names)):
        filled = [row[i] for row in rows if row[i].lower() not in MISSING]
        if filled and is_date(filled[len(filled) // 2]):
            if odd := next((cell for cell in filled if not is_date(cell)), None):
                raise InputError(f"the column {name!r} has {odd[:40]!r} among its dates")
            dates.append(i)
        elif not filled or any(re.match(r"\W*\d|\W?inf$", cell) for cell in filled):
            kept.append(i)
        else:
            warnings.warn(f"the column {name!r} holds no numbers, and is left out", stacklevel=1)
    clock, timed = None, any(re.match(r"(?i)t$|t\W|time", names[i]) for i in kept)
    for i in dates:
        seconds = elapsed_seconds([row[i] for row in rows if any(row)])
        if seconds is None or timed:
            advice = "" if timed else "; write them as 2024-01-31 to have their steps checked"
            warnings.warn(
                f"the column {names[i]!r} holds dates, and is left out{advice}", stacklevel=1
            )
        else:
            clock, timed = np.full(len(rows), np.nan), True
            clock[[any(row) for row in rows]] = seconds
    return [names[i] for i in kept], [[row[i] for i in kept] for row in rows], clock


def _without_spacers(values: np.ndarray, empty_lines: list[int]) -> np.ndarray:
    """Drop the rows that have separators alone, unless they may stand for missing frames."""
    filled = np.flatnonzero(np.equal(empty_lines, 0))
    inside = [line for line in empty_lines[filled[0] : filled[-1]] if line]
    if not inside or (np.diff(values[filled, 0]) > 0).all():
        return values[filled]
    warnings.warn(
        f"line {inside[0]} of a table has only separators, and counts as a missing frame; "
        "write NaN there if it is one, and remove it if not",
        stacklevel=1,
    )
    return values[filled[0] : filled[-1] + 1]


def _without_margins(names: Row | None, values: np.ndarray) -> Table:
    """Drop the columns without a name that are empty, or that number the rows."""
    empty = np.isnan(values).all(0)
    if names is None:
        return Table(None, values[:, empty.argmin() :])
    index = (np.diff(values, axis=0) == 1).all(0)
    kept = [i for i in range(values.shape[1]) if names[i] or not (empty[i] or index[i])]
    return Table([names[i] for i in kept], values[:, kept])
