"""The unit and the rate that articulography seems to have, where its files are refused without."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.data.ema.lengths import MAX_MISMATCH
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.channels import UNITS, interpret
from hybrid_ssm.formats.articulography.reader import Articulograph, parse_columns, read_articulation

_USUAL_RATES = (100, 200, 250, 400, 500, 1000, 1250)  # Hz
_USUAL_MOTION = 16.0  # mm, of the liveliest channel


def guess_settings(path: Path, ema: Articulograph, seconds: float | None) -> dict[str, Any]:
    """``ema.rate`` and ``ema.unit``, as far as needed, of a file whose audio lasts ``seconds``."""
    guesses: dict[str, Any] = {}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            columns = interpret(parse_columns(path))
            frames, rate = len(columns.values), ema.rate or columns.rate
            fits = seconds and rate and abs(frames / rate - seconds) <= MAX_MISMATCH
            if seconds and columns.times is None and not fits:
                rate = min(_USUAL_RATES, key=lambda usual: abs(np.log(frames / usual / seconds)))
                if abs(frames / rate - seconds) <= min(MAX_MISMATCH, 0.1 * seconds):
                    guesses["ema.rate"] = rate
            track = read_articulation(path, replace(ema, rate=guesses.get("ema.rate", ema.rate)))
            widest = track.ranges[np.isin(track.channels, track.moving)].max(initial=0)
    except InputError:
        return guesses
    misses = {u: widest * mm / UNITS[track.unit] / _USUAL_MOTION for u, mm in UNITS.items()}
    near = [unit for unit, miss in misses.items() if 0.5 < miss < 2.5 and unit != track.unit]
    return guesses | ({"ema.unit": near[0]} if near else {})
