"""Articulograph recordings, whatever their file format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.est import parse_est, parse_rows

MOCHA_CHANNELS = [
    *("ui_x", "li_x", "ul_x", "ll_x", "tt_x", "ui_y", "li_y", "ul_y", "ll_y", "tt_y"),
    *("tb_x", "td_x", "v_x", "****", "bn_x", "tb_y", "td_y", "v_y", "****", "bn_y"),
]
MOCHA_UNIT = 0.01  # mm


@dataclass(frozen=True)
class Articulation:
    """``times (N,)`` in seconds and ``positions (N, channels)`` in mm, NaN where a coil is lost."""

    times: np.ndarray
    channels: list[str]
    positions: np.ndarray


def read_articulation(path: Path) -> Articulation:
    """Read an EST Track in MOCHA's unit, or a copy of a MOCHA file without its header."""
    with naming(path):
        content = path.read_bytes()
        if content.startswith(b"EST_File"):
            times, channels, values = parse_est(content)
        else:
            rows = parse_rows(content, 2 + len(MOCHA_CHANNELS))
            times, channels = rows[:, 0], MOCHA_CHANNELS
            values = np.where(rows[:, 1:2] == 0, np.nan, rows[:, 2:])
        if len(times) < 2 or not (np.diff(times) > 0).all():
            raise InputError("it needs two frames or more, at rising times")
    return Articulation(times, channels, np.where(np.isfinite(values), values, np.nan) * MOCHA_UNIT)
