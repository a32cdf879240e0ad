"""Articulograph recordings, whatever their file format."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.articulography import carstens
from hybrid_ssm.formats.articulography.channels import (
    MOCHA_CHANNELS,
    UNITS,
    interpret,
    is_reference,
)
from hybrid_ssm.formats.articulography.columns import Columns
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.formats.tables.est import is_est, parse_est
from hybrid_ssm.formats.tables.matrices import NPY_SIGNATURE, matrix_columns, parse_npy
from hybrid_ssm.formats.tables.table import parse_table
from hybrid_ssm.settings import require
from hybrid_ssm.text import decode

MOCHA_UNIT = UNITS["0.01mm"]

# The range in mm of the liveliest channel in an utterance. Speech has 8 to 35, so a unit that is
# wrong by a factor of ten falls outside.
_MOTION = 2.5, 80.0
_STILL = 1.0  # mm; a reference coil moves less
_RATES = 10, 20_000  # Hz


@dataclass(frozen=True)
class Articulograph:
    """What articulography files may leave unsaid.

    Args:
        unit: the unit of the positions; by default the file's own, or its format's usual one.
        rate: frames per second, for files without times.
        names: a name for each column, or for each coil of three; these replace the file's.
    """

    unit: Literal["m", "cm", "mm", "0.01mm", "um"] | None = None
    rate: float | None = None
    names: list[str] | None = None

    def __post_init__(self) -> None:
        require(self.unit in (None, *UNITS), "ema.unit", " or ".join(UNITS), self.unit)
        plausible = self.rate is None or _RATES[0] <= self.rate <= _RATES[1]
        require(plausible, "ema.rate", "10 to 20,000 Hz", self.rate)


_UNSAID = Articulograph()


@dataclass(frozen=True)
class Articulation:
    """``times (N,)`` in seconds and ``positions (N, channels)`` in mm, NaN where a coil is lost.

    They were read in ``unit`` from a file of the format ``kind``; ``assumed`` unless the user said.
    """

    times: np.ndarray
    channels: list[str]
    positions: np.ndarray
    kind: str = ""
    unit: str = "mm"
    assumed: bool = True

    @property
    def rate(self) -> float:
        """Frames per second."""
        steps = np.diff(self.times)
        # The mean undoes rounded times, and the median tells gaps apart.
        return 1 / float(steps[steps <= 1.6 * np.median(steps)].mean())

    @property
    def ranges(self) -> np.ndarray:
        """``(channels,)``: the span of the middle 96% of the positions; 0 without any."""
        seen = (column[~np.isnan(column)] for column in self.positions.T)
        return np.array([np.ptp(np.percentile(x, [2, 98])) if len(x) else 0.0 for x in seen])

    @property
    def moving(self) -> list[str]:
        """The channels to learn by default: no reference coil, and no empty socket."""
        channels = [name for name in self.channels if not is_reference(name)]
        if not all(re.fullmatch(r"ch\d+_[xyz]", name) for name in channels):
            return channels
        # A socket's number does not tell what its coil is glued to, but its motion does.
        spans = zip(self.channels, self.ranges, strict=True)
        lively = {name[:-2] for name, span in spans if span > _STILL}
        return [name for name in channels if name[:-2] in lively] or channels

    def check_motion(self) -> None:
        """Refuse motion too small or large for speech. If the user gave the unit, only warn."""
        moving = np.isin(self.channels, self.moving)
        if np.isnan(self.positions[:, moving]).all():
            return
        spans = self.ranges[moving]
        widest = spans.max()
        # One coil that has come loose says nothing about the unit.
        if widest >= _MOTION[0] and (widest <= _MOTION[1] or np.median(spans) <= _MOTION[1] / 4):
            return
        if self.assumed or not _MOTION[0] / 5 < widest < _MOTION[1] * 1.5:
            raise InputError(
                f"read in {self.unit}, its liveliest coil moves {widest:.2f} mm, where speech has "
                "10 to 30: check the unit, data.ema.unit"
            )
        amount = "little" if widest < _MOTION[0] else "much"
        warnings.warn(f"read in {self.unit}, some recordings move too {amount}", stacklevel=1)


def read_articulation(path: Path, articulograph: Articulograph = _UNSAID) -> Articulation:
    """Read any format of docs/formats.md, known by its content."""
    with naming(path), np.errstate(all="ignore"):
        columns = interpret(parse_columns(path), articulograph.names)
        times, unit = (
            _times(columns, articulograph.rate),
            articulograph.unit or columns.unit or "mm",
        )
        positions = columns.values * UNITS[unit]
        positions[~(abs(positions) < 1e30)] = np.nan
        track = Articulation(
            times, columns.names or [], positions, columns.kind, unit, not articulograph.unit
        )
        if not _RATES[0] * 0.99 <= track.rate <= _RATES[1] * 1.01:
            raise InputError(
                f"its times give {track.rate:.3g} frames a second; if they are milliseconds, "
                "call the column 'time (ms)', and if they count frames, 'frame'"
            )
        stated = articulograph.rate
        if stated and abs(track.rate / stated - 1) > 0.02:
            raise InputError(f"its times give {track.rate:.4g} Hz, but data.ema.rate is {stated:g}")
    return track


def parse_columns(path: Path) -> Columns:
    """A file's numbers as they stand, in whichever format."""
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
    header, values = parse_table(decode(content))
    flagged = values.shape[1] == 2 + len(MOCHA_CHANNELS) and np.isin(values[:, 1], (0, 1)).all()
    if header or not flagged:
        return Columns("table", values, header)
    positions = np.where(values[:, 1:2] == 0, np.nan, values[:, 2:])
    return Columns(
        "MOCHA track without its header", positions, MOCHA_CHANNELS, values[:, 0], unit="0.01mm"
    )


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
    rising = (np.diff(times) > 0) & np.isfinite(times[1:] - times[:-1])
    if not rising.all():
        raise InputError(f"its times do not rise at frame {rising.argmin() + 2}")
    return times
