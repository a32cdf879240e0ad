"""The cells of a table whose layout is known.

pandas parses them. It pads a short row and keeps a damaged column as text, so both are looked for
afterwards.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import held_warnings
from hybrid_ssm.formats.tables.dates import is_date
from hybrid_ssm.formats.tables.layout import COMMENT, HEAD, Layout, split_line
from hybrid_ssm.formats.tables.numbers import MISSING, decimal_marks, parse_number

if TYPE_CHECKING:
    from pandas import DataFrame

_BLOCK = 1 << 18  # characters
_SPELLINGS = ["NaN", *MISSING, *map(str.upper, MISSING)]


class Cells(NamedTuple):
    """``values (N, numbers)`` and ``texts (N, words)``, NaN where empty, from the ``lines (N,)``.

    The rows that are ``bare (N,)`` have separators alone. ``wordy`` lists the columns that were
    asked for as numbers, and hold only words.
    """

    values: np.ndarray
    texts: np.ndarray
    lines: np.ndarray
    bare: np.ndarray
    wordy: list[int]


def read_cells(
    text: str, layout: Layout, numbers: Sequence[int], words: Sequence[int] = ()
) -> Cells:
    """The columns ``numbers`` as floats, and the columns ``words`` as they are written."""
    mark, first = _decimal_mark(text, layout, numbers), line_of(text, layout.start)
    frame = _parse(text, layout, mark, words)
    filled, bare = _check_rows(frame, text, layout)
    wordy = []
    for column, kind in enumerate(frame.dtypes):
        if kind.kind in "iuf" or column not in numbers:
            continue
        # Each distinct cell is parsed once. An empty one has the code -1.
        codes, distinct = frame[column].factorize()
        cells = distinct.tolist()
        parsed = [parse_number(cell, mark, layout.grouped) for cell in cells]
        frame[column] = np.array([*parsed, None], float)[codes]
        if None not in parsed:
            continue
        with_units = np.mean([bool(re.match(r"\W*\d", str(cell))) for cell in cells]) > 0.5
        if with_units or frame[column].notna().any() or not layout.names:
            line = first + (codes == (bad := parsed.index(None))).argmax()
            raise InputError(f"line {line}: {_fault(str(cells[bad]).strip())}")
        wordy.append(column)
    rows = np.flatnonzero(filled)
    kept = slice(len(rows)) if filled[: len(rows)].all() else rows  # a slice copies nothing
    values, texts = np.empty((len(numbers), len(rows))).T, frame.take(words, 1).to_numpy(object)
    for c, column in enumerate(numbers):
        values[:, c] = frame[column].to_numpy()[kept]
    return Cells(values, texts[kept], first + rows, bare[kept], wordy)


def line_of(text: str, place: int) -> int:
    """The number of the line that holds a character."""
    return text.count("\n", 0, place) + 1


def _fault(cell: str) -> str:
    if is_date(cell):
        return f"{cell!r} is a date; dates need a named column of their own"
    fault = "has another decimal mark than the rest" if decimal_marks(cell) else "is not a number"
    return f"{cell[:40]!r} {fault}"


def _decimal_mark(text: str, layout: Layout, numbers: Sequence[int]) -> str:
    """That of the first number which can have only one."""
    if text.find('"' if layout.separator == "," else ",", layout.start) < 0:
        return "."
    doubt = None
    for line in islice(re.compile(r"(?m)^[^\n.,]*+[.,].*").finditer(text, layout.start), HEAD):
        row = [] if COMMENT.match(line[0]) else split_line(line[0], layout.separator)
        for cell in (row[i] for i in numbers if i < len(row)):
            if len(marks := decimal_marks(cell)) == 1:
                return marks[0]
            if marks and "," in cell and not doubt:
                doubt = f"line {line_of(text, line.start())}: the comma in {cell!r}"
    if doubt:
        advice = "save the numbers with a decimal point, ungrouped"
        raise InputError(f"{doubt} may mark decimals or thousands; {advice}")
    return "."


def _blocks(text: str, layout: Layout) -> Iterator[tuple[slice, bytes]]:
    """Some rows at a time, and their lines in UTF-8, with the comments blanked."""
    start, rows = layout.start, slice(0, 0)
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        lines, start = text[start:end] + "\n" * (text[end - 1] != "\n"), end
        if any(sign in lines for sign in "#%/") and re.search(r"\n[ \t]*[#%/]", f"\n{lines}"):
            lines = COMMENT.sub("", lines)  # far slower than those two tests
        rows = slice(rows.stop, rows.stop + _count(block := lines.encode(), "\n"))
        if rows.stop * layout.width > 2 * len(text) + 10**7:  # pandas would fill them with NaN
            raise InputError(f"most lines lack its {layout.width} cells")
        yield rows, block


def _count(block: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


class _Stream:
    """Blocks as a file, so that the text is never copied whole."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks

    def __iter__(self) -> Iterator[bytes]:
        return self.blocks

    def read(self, size: int) -> bytes:
        return next(self.blocks, b"")


def _parse(text: str, layout: Layout, mark: str, words: Sequence[int]) -> "DataFrame":
    """A row for each line, with a spare column that shows the rows which are too long."""
    import pandas  # slow to import

    columns, start = range(layout.width + 1), layout.start
    header = (layout.separator.join(map(str, columns)) + "\n").encode()
    with suppress(pandas.errors.ParserError), held_warnings():  # of a damaged column
        frame = pandas.read_csv(
            _Stream(chain([header], (block for _, block in _blocks(text, layout)))),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            header=0,
            names=columns,
            usecols=columns,
            index_col=False,
            dtype=dict.fromkeys(words, object) or None,
            decimal=mark,
            na_values=_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=text.find(" ", start) >= 0,  # which slows the parser
            skip_blank_lines=False,
        )
        if text.find('"', start) < 0 or len(frame) == text.count("\n", start, len(text) - 1) + 1:
            return frame
    odd = re.compile(r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"').search(text, start)
    line = line_of(text, odd.start() if odd else start)
    raise InputError(f"line {line}: a quote is not closed; keep each cell on one line")


def _check_rows(frame: "DataFrame", text: str, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Refuse a row of another length. Which lines ``(N,)`` are filled, and which of those bare."""
    separator, width = layout.separator, layout.width
    no_first, no_last, no_spare = (frame[i].isna().to_numpy() for i in (0, width - 1, width))
    filled, bare = np.ones(len(frame), bool), np.zeros(len(frame), bool)
    for rows, block in _blocks(text, layout) if (no_last | ~no_spare).any() else ():
        # With the right number of separators, an empty last cell is only a gap.
        per_row = _count(block, separator) / (rows.stop - rows.start)
        gaps = separator != " " and per_row in (width - 1, width)
        short_or_empty = no_last[rows] & no_first[rows] if gaps else no_last[rows]
        suspects = np.flatnonzero(short_or_empty | ~no_spare[rows])
        lines = block.decode().split("\n") if len(suspects) else []
        for i in suspects:
            if not any(row := split_line(lines[i], separator)):
                filled[rows][i] = bare[rows][i] = bool(lines[i].strip())
            elif any(row[width:]) or (len(row) < width and len(row) not in layout.shorter):
                line = line_of(text, layout.start) + rows.start + i
                expected = "the header has" if layout.names else "other lines have"
                raise InputError(f"line {line}: {len(row)} cells, but {expected} {width}")
    return filled, bare
