"""Tables of numbers, as programs write them and as spreadsheets save them."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.tables.cells import Cells, read_cells
from hybrid_ssm.formats.tables.dates import is_date
from hybrid_ssm.formats.tables.layout import COMMENT, Layout, find_layout, split_line
from hybrid_ssm.text import read_text

_TOTAL = re.compile(r"(?im)^[^\w\n]*(total|sum|summe|gesamt|mean|average)s?\b.*\W*\Z")


class Table(NamedTuple):
    """``values (N, C)``, NaN in empty cells, under the header's ``names`` if there is one.

    The columns of ``dates``, each ``(N,)``, are apart, as written. The rows are on ``lines (N,)``.
    """

    names: list[str] | None
    values: np.ndarray
    dates: dict[str, np.ndarray]
    lines: np.ndarray


def read_table(path: Path | str) -> Table:
    """Read CSV, TSV, or numbers between spaces."""
    with naming(path):
        return parse_table(read_text(path))


def parse_table(text: str, layout: Layout | None = None) -> Table:
    """Columns of words are left out, and so are unnamed ones that are empty or number the rows."""
    layout = layout or find_layout(text)
    names, dated = layout.names, _dated(text, layout) if layout.names else []
    numbers = [i for i in range(layout.width) if i not in dated]
    cells = read_cells(text, layout, numbers, dated)
    # Among numbers, its word has been refused already.
    if (cells.wordy or dated) and (total := _TOTAL.search(text[-10_000:])):
        raise InputError(f"its last row, {total[1]!r}, is no frame; remove it")
    rows = _without_spacers(cells)
    values, lines = cells.values[rows], cells.lines[rows]
    if not names:
        filled = [c for c in numbers if not np.isnan(values[:, c]).all()] or [0]
        end = max(filled[-1] + 1, min(layout.shorter, default=layout.width))
        return Table(None, values[:, filled[0] : end], {}, lines)
    for i in cells.wordy:
        warnings.warn(f"the column {names[i]!r} holds no numbers, and is left out", stacklevel=1)
    kept = [
        c
        for c, i in enumerate(numbers)
        if i not in cells.wordy and (names[i] or not _is_margin(values[:, c]))
    ]
    if not kept:
        raise InputError("it has no column of numbers")
    dates = {names[i]: column for i, column in zip(dated, cells.texts[rows].T, strict=True)}
    values = values[:, kept] if len(kept) < len(numbers) else values
    return Table([names[numbers[c]] for c in kept], values, dates, lines)


def _dated(text: str, layout: Layout) -> list[int]:
    """The columns that have a date in the first rows."""
    top = COMMENT.sub("", text[layout.start : layout.start + 10_000]).split("\n")[:5]
    rows = (split_line(line, layout.separator)[: layout.width] for line in top)
    return sorted({i for row in rows for i, cell in enumerate(row) if is_date(cell)})


def _without_spacers(cells: Cells) -> np.ndarray | slice:
    """The rows, less those of separators alone, unless these may stand for missing frames."""
    if cells.bare.all():
        raise InputError("it holds no rows of numbers")
    filled = ~cells.bare
    inside = slice(filled.argmax(), len(filled) - filled[::-1].argmax())
    if not (spacers := cells.lines[inside][cells.bare[inside]]).size:
        return inside
    if cells.texts.size or (np.diff(cells.values[filled, 0]) > 0).all():
        return filled
    warnings.warn(
        f"line {spacers[0]} of a table has only separators, and counts as a missing frame; "
        "write NaN there if it is one, and remove it if not",
        stacklevel=1,
    )
    return inside


def _is_margin(column: np.ndarray) -> bool:
    return bool(np.isnan(column).all() or (np.diff(column) == 1).all())
