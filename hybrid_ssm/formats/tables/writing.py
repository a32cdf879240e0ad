"""CSV files that a spreadsheet opens as they were meant."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from hybrid_ssm.files import atomic_write

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, rows: Iterable[Iterable[object]], style: str = ".6g") -> None:
    """Write ``rows``, their floats in a format's ``style``.

    Text that a spreadsheet would take for a formula gets an apostrophe, which reading removes.
    """

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA):
            return f"'{value}"
        return format(value, style) if isinstance(value, float) else value

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(cell, row) for row in rows)
    text = buffer.getvalue()
    with atomic_write(path) as file:
        # Without the mark, Excel takes other letters for those of a legacy code page.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
