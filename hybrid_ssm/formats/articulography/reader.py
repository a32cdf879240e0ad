"""Articulograph recordings, whatever their file format."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes, warn_of
from hybrid_ssm.formats.articulography import carstens, ndi
from hybrid_ssm.formats.articulography.channels import UNITS, interpret, renamed
from hybrid_ssm.formats.articulography.columns import Columns
from hybrid_ssm.formats.articulography.layouts import matrix_columns, table_columns
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.articulography.recording import Articulation
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.formats.tables.est import is_est, parse_est
from hybrid_ssm.formats.tables.layout import find_layout
from hybrid_ssm.formats.tables.marks import HUGE, describe_marks, far_from, find_marks
from hybrid_ssm.formats.tables.matrices import NPY_SIGNATURE, parse_npy
from hybrid_ssm.formats.tables.table import parse_table
from hybrid_ssm.settings import require
from hybrid_ssm.text import decode

MOCHA_UNIT = UNITS["0.01mm"]

_RATES = 10, 20_000  # Hz


@dataclass(frozen=True)
class Articulograph:
    """What articulography files may leave unsaid. A coil is given by its name or its number.

    Args:
        unit: the unit of the positions; by default the file's own, or its format's usual one.
        rate: frames per second, for files without times.
        names: names for the coils to learn, by number, as in {4: tt, 7: ul}; or a list with a name
            for each column, or for each coil of three. These replace the file's.
        references: three or more coils that are fixed to the head, whose motion is then removed.
        bite_plane: a recording with a bite plate, which gives the origin and the axes.
        bite_coils: the two or three coils on that plate, the one at the incisors first.
    """

    unit: Literal["m", "cm", "mm", "0.01mm", "um"] | None = None
    rate: float | None = None
    names: list[str] | dict[Any, str] | None = None
    references: list[int | str] | None = None
    bite_plane: Path | None = None
    bite_coils: list[int | str] | None = None

    def __post_init__(self) -> None:
        require(self.unit in (None, *UNITS), "ema.unit", " or ".join(UNITS), self.unit)
        plausible = self.rate is None or _RATES[0] <= self.rate <= _RATES[1]
        require(plausible, "ema.rate", "10 to 20,000 Hz", self.rate)
        if isinstance(self.names, dict):  # keys of one type can be sorted and saved
            object.__setattr__(self, "names", {str(k): name for k, name in self.names.items()})
        if self.references or self.bite_plane:
            enough = len(set(self.references or [])) >= 3
            require(enough, "ema.references", "three or more coils on the head", self.references)
        if self.bite_plane or self.bite_coils:
            require(bool(self.bite_plane), "ema.bite_plane", "the plate's recording", None)
            fitting = len(set(self.bite_coils or [])) in (2, 3)
            require(fitting, "ema.bite_coils", "the two or three on the plate", self.bite_coils)


_UNSAID = Articulograph()


def read_articulation(path: Path, articulograph: Articulograph = _UNSAID) -> Articulation:
    """Read any format of docs/formats.md, known by its content. Head motion is still in it."""
    with naming(path), np.errstate(all="ignore"):
        names = articulograph.names
        listed = names if isinstance(names, list) else None
        columns = parse_columns(path, len(listed or []))
        if listed and len(listed) == columns.values.shape[1]:  # the time's may be among them
            columns, names = columns._replace(names=listed), None
        columns = interpret(columns)
        originals = columns.names or []
        channels = renamed(originals, names)
        unnamed = {name for name in channels if re.fullmatch(r"(ch|track)\d+(_[xyz])?", name)}
        unit = articulograph.unit or columns.unit or "mm"
        track = Articulation(
            _times(columns, articulograph.rate),
            channels,
            columns.values,
            columns.kind,
            unit,
            not articulograph.unit,
            tuple(originals),
            frozenset(unnamed if isinstance(names, dict) else ()),
        )
        _check_rate(track.rate, articulograph.rate)
        positions = np.where(_lost(track, path), np.nan, columns.values)
    return replace(track, positions=positions * UNITS[unit])


def parse_columns(path: Path, named: int = 0) -> Columns:
    """A file's numbers as they stand, in whichever format. ``named`` is for `table_columns`."""
    content = read_bytes(path)
    if is_est(content):
        times, names, values = parse_est(content)
        return Columns("EST Track", values, names, times)
    if content.startswith(NPY_SIGNATURE):
        return matrix_columns("NumPy matrix", {"": parse_npy(content)})
    if content.startswith(matlab.SIGNATURE):
        variables = matlab.parse_matlab(content)
        recording = Mview.among(variables)
        return recording.columns() if recording else matrix_columns("MATLAB matrix", variables)
    if content.startswith(b"PK\3\4"):
        raise InputError("a workbook or an archive: save the positions as CSV")
    # Nothing but its suffix tells an AG500 file from other binary data.
    if content.startswith(carstens.SIGNATURE) or path.suffix.lower() == ".pos":
        return carstens.parse_carstens(content)
    layout = find_layout(text := decode(content))
    return ndi.parse_ndi(text, layout) or table_columns(parse_table(text, layout), named)


def _lost(track: Articulation, path: Path) -> np.ndarray:
    """Where ``(N, channels)`` the file has a mark for a lost coil in place of a position."""
    values = track.positions
    lost = ~(abs(values) < HUGE)
    marks = find_marks(np.where(lost, np.nan, values))
    for columns in (columns for columns in track.coils.values() if len(columns) > 1):
        coil = np.where(lost[:, columns], np.nan, values[:, columns])
        # A coil may pass through (0, 0, 0) or (-1, -1, -1), but it does not jump there.
        alike = (coil == coil[:, :1].round()).all(1)
        rest = coil[~alike & ~(lost | marks)[:, columns].any(1)]
        if alike.any() and len(rest):
            jumps = np.any([far_from(coil[:, 0], axis, 0.5) for axis in rest.T], 0)
            marks[np.ix_(alike & jumps, columns)] = True
    if marks.any():
        warn_of(path, describe_marks(values[marks]))
    return lost | marks


def _times(columns: Columns, rate: float | None) -> np.ndarray:
    times, rate = columns.times, rate or columns.rate
    if len(columns.values) < 2:
        raise InputError("it needs two frames or more")
    if times is None:
        if rate is None:
            raise InputError("it has no times: give its frames per second as data.ema.rate")
        if not _RATES[0] <= rate <= _RATES[1]:
            raise InputError(f"its rate, {rate:g} Hz, is not plausible: give data.ema.rate")
        return np.arange(len(columns.values)) / rate
    if not (finite := np.isfinite(times)).all():
        raise InputError(f"frame {finite.argmin() + 1} has no time")
    rising = (np.diff(times) > 0) & np.isfinite(times[1:] - times[:-1])
    if not rising.all():
        raise InputError(f"its times do not rise at frame {rising.argmin() + 2}")
    return times


def _check_rate(rate: float, stated: float | None) -> None:
    if not _RATES[0] * 0.99 <= rate <= _RATES[1] * 1.01:
        raise InputError(
            f"its times give {rate:.3g} frames a second; if they are milliseconds, "
            "call the column 'time (ms)', and if they count frames, 'frame'"
        )
    if stated and abs(rate / stated - 1) > 0.02:
        raise InputError(f"its times give {rate:.4g} Hz, but data.ema.rate is {stated:g}")
