"""Numbers known by their shape: MOCHA's, the X-ray microbeam's, Carstens' text, a bare matrix."""

import re
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.carstens import carstens_text
from hybrid_ssm.formats.articulography.columns import Columns
from hybrid_ssm.formats.tables.dates import elapsed_seconds
from hybrid_ssm.formats.tables.table import Table

MOCHA_CHANNELS = [
    *("ui_x", "li_x", "ul_x", "ll_x", "tt_x", "ui_y", "li_y", "ul_y", "ll_y", "tt_y"),
    *("tb_x", "td_x", "v_x", "****", "bn_x", "tb_y", "td_y", "v_y", "****", "bn_y"),
]

_PELLETS = ("ul", "ll", "t1", "t2", "t3", "t4", "mni", "mnm")
_LOST_PELLET = 1_000_000
_RATES = ("fs", "sr", "rate", "srate", "samplerate", "sample_rate")


def table_columns(table: Table, named: int) -> Columns:
    """A table as the layout that it fits, unless the user has ``named`` each of its columns."""
    header, values = table.names, table.values
    # Dates give the times, where no column of numbers does.
    timed = any(re.match(r"(?i)t$|t\W+m?s|time", name) for name in header or [])
    if header and table.dates and not timed:
        seconds = elapsed_seconds(table.dates)
        if seconds is not None:
            header, values = ["time (s)", *header], np.column_stack([seconds, values])
    known = carstens_text(header, values) or (not header and (_mocha(values) or _microbeam(values)))
    return known if known and named != values.shape[1] else Columns("table", values, header)


def matrix_columns(kind: str, variables: dict[str, Any]) -> Columns:
    """One matrix, frames along its longer side, or a vector for each channel; perhaps a rate."""
    arrays = {
        name: value.squeeze().astype(float)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    }
    rate = next((float(a) for n, a in arrays.items() if n.lower() in _RATES and not a.ndim), None)
    matrices = {name: array for name, array in arrays.items() if array.ndim == 2 and array.size}
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1 and array.size}
    if len(matrices) == 1:
        (matrix,) = matrices.values()
        return Columns(kind, matrix if len(matrix) >= matrix.shape[1] else matrix.T, rate=rate)
    if not matrices and len({len(vector) for vector in vectors.values()}) == 1:
        names = list(vectors) if all(vectors) else None
        return Columns(kind, np.column_stack(list(vectors.values())), names, rate=rate)
    found = ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items()) or "none"
    raise InputError(f"expected one matrix of frames by channels; found {found}")


def _mocha(values: np.ndarray) -> Columns | None:
    """An EST Track's rows: the time, a flag that is 0 in a break, and the channels."""
    if values.shape[1] != 2 + len(MOCHA_CHANNELS) or not np.isin(values[:, 1], (0, 1)).all():
        return None
    positions = np.where(values[:, 1:2] == 0, np.nan, values[:, 2:])
    kind = "MOCHA track without its header"
    return Columns(kind, positions, MOCHA_CHANNELS, values[:, 0], unit="0.01mm")


def _microbeam(values: np.ndarray) -> Columns | None:
    """Microseconds, then x and y of eight pellets in microns."""
    steps = np.diff(values[:, 0])
    if values.shape[1] != 1 + 2 * len(_PELLETS) or not len(steps):
        return None
    if not 1000 <= np.median(steps) <= 50_000:
        return None
    positions = np.where(abs(values[:, 1:]) >= _LOST_PELLET, np.nan, values[:, 1:])
    names = [f"{pellet}_{axis}" for pellet in _PELLETS for axis in "xy"]
    return Columns("X-ray microbeam", positions, names, values[:, 0] / 1e6, unit="um")
