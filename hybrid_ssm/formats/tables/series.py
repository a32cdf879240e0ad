"""Runs of a time series: a table for each, or all of them in one .npz file.

A run has ``features (T, m)`` and the names of its ``channels``, and may have ``states (T, n)`` and
``regimes (T,)``. NaN marks a missing feature or state.
"""

import re
from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.tables.marks import describe_marks, find_marks
from hybrid_ssm.formats.tables.matrices import read_npz
from hybrid_ssm.formats.tables.table import read_table
from hybrid_ssm.settings import require

Run = dict[str, np.ndarray]

MOST_REGIMES = 1000
_ARRAYS = ("y", "lengths", "states", "regimes")
_CALENDAR = ("date", "datetime", "timestamp", "year", "month", "day")
_ROLES = {
    "time": r"(t|time|frame)( *[(\[].*|_m?s)?",
    "regimes": "regimes?",
    "states": r"state[\W_\d].*|state",
}


def read_run(path: Path) -> Run:
    """A table with a row for each frame. Every column is a channel, but for those in `_ROLES`."""
    with naming(path):
        names, values = read_table(path)
        names = names or _numbered(values.shape[1])
        if len(set(names)) < len(names):
            raise InputError(f"two columns are named {max(names, key=names.count)!r}")
        columns = {
            role: [i for i, name in enumerate(names) if re.fullmatch(pattern, name.lower())]
            for role, pattern in _ROLES.items()
        }
        channels = [i for i in range(len(names)) if all(i not in c for c in columns.values())]
        if not channels:
            raise InputError(f"no column is a channel, among {', '.join(names)}")
        for name in (names[i] for i in channels if names[i].lower() in _CALENDAR):
            warn_of(
                path, f"the column {name!r} is taken for a channel; if it is none, call it time"
            )
        for column in columns["time"]:
            _check_times(names[column], values[:, column])
        if (marks := find_marks(values)).any():
            warn_of(path, describe_marks(values[marks]))
            values = np.where(marks, np.nan, values)
        run = {"features": values[:, channels], "channels": np.array(names)[channels]}
        if columns["states"]:
            run["states"] = values[:, columns["states"]]
            run["state_names"] = np.array(names)[columns["states"]]
        if columns["regimes"]:
            run["regimes"] = values[:, columns["regimes"][0]]
        return _checked(run)


def read_runs(path: Path) -> list[Run]:
    """``y (B, T, m)``, and perhaps ``lengths (B,)``, ``states (B, T, n)`` and ``regimes (B, T)``.

    One run may come without its ``B``.
    """
    with naming(path):
        held = read_npz(path)
        if "y" not in held:
            raise InputError(f"expected an array named y, got {', '.join(held) or 'none'}")
        arrays = {name: held[name] for name in _ARRAYS if name in held}
        for name, array in arrays.items():
            require(array.dtype.kind in "fiub", name, "real numbers", str(array.dtype))
        y = arrays["y"]
        expected = "the shape (runs, frames, channels) or (frames, channels)"
        require(y.ndim in (2, 3) and y.size > 0, "y", expected, y.shape)
        for name, rank in (("states", y.ndim), ("regimes", y.ndim - 1)):
            shape = arrays[name].shape if name in arrays else y.shape[:rank]
            fits = len(shape) == rank and shape[: y.ndim - 1] == y.shape[:-1] and all(shape)
            require(fits, name, f"a value for each of the frames {y.shape[:-1]}", shape)
        B, T = (1, *y.shape)[-3:-1]
        lengths = arrays.pop("lengths", np.full(B, T))
        sound = lengths.size == B and bool(np.isin(lengths, np.arange(1, T + 1)).all())
        require(sound, "lengths", f"{B} whole numbers from 1 to {T}", lengths.tolist())
        arrays["features"] = arrays.pop("y")
        batched = {name: array if y.ndim == 3 else array[None] for name, array in arrays.items()}
        runs = []
        for b, length in enumerate(lengths.ravel().astype(int)):
            run = {name: array[b, :length].astype(float) for name, array in batched.items()}
            with naming(f"run {b}"):
                runs.append(_checked(run | {"channels": np.array(_numbered(y.shape[-1]))}))
        return runs


def _numbered(count: int) -> list[str]:
    return [f"y{i}" for i in range(count)]


def _check_times(name: str, times: np.ndarray) -> None:
    steps = np.diff(times[np.isfinite(times)]) / np.diff(np.flatnonzero(np.isfinite(times)))
    usual = np.median(steps) if len(steps) else 1
    if (odd := np.flatnonzero((abs(steps - usual) > 0.5 * usual) | (steps <= 0))).size:
        row = np.flatnonzero(np.isfinite(times))[odd[0]] + 1
        after = times[row - 1]
        raise InputError(
            f"{name}: the step after {after:g} is uneven, in row {row}; give a lost frame a row of "
            "NaN, or remove the column to take the rows as evenly spaced"
        )


def _checked(run: Run) -> Run:
    for name in ("features", "states"):
        if name in run and (bad := np.isinf(run[name]).any(1)).any():
            raise InputError(f"frame {bad.argmax()}: an infinite value; a missing one is NaN")
    if np.isnan(run["features"]).all():
        raise InputError("every value is missing")
    if "regimes" in run:
        if (bad := ~np.isin(run["regimes"], np.arange(MOST_REGIMES))).any():
            expected, got = f"a regime from 0 to {MOST_REGIMES - 1}", run["regimes"][bad][0]
            raise InputError(f"frame {bad.argmax()}: expected {expected}, got {got:g}")
        run["regimes"] = run["regimes"].astype(np.int64)
    return run
