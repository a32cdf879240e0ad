"""Runs of a time series: a table for each, or all of them in one .npz file.

A run has ``features (T, m)``, and may have ``states (T, n)`` and ``regimes (T,)``. NaN marks a
missing feature or state.
"""

from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.tables.clocks import frame_numbers
from hybrid_ssm.formats.tables.marks import describe_marks, series_marks
from hybrid_ssm.formats.tables.matrices import read_npz
from hybrid_ssm.formats.tables.roles import Chosen, find_roles
from hybrid_ssm.formats.tables.table import read_table
from hybrid_ssm.settings import require

Run = dict[str, np.ndarray]

MOST_REGIMES = 1000
_ARRAYS = ("y", "lengths", "states", "regimes")


def read_run(path: Path, chosen: Chosen = Chosen(), missing: list[float] | None = None) -> Run:
    """A table with a row for each frame. ``roles (columns, 2)`` has each column's name and role.

    The numbers ``missing``, by default the marks that are found, become NaN. So do the frames that
    its clock skips.
    """
    with naming(path):
        names, values, dates, lines = read_table(path)
        names = names or _numbered(values.shape[1])
        if len(set(names)) < len(names):
            raise InputError(f"two columns are named {max(names, key=names.count)!r}")
        columns = dict(zip(names, values.T, strict=True))
        roles = find_roles(columns, list(dates), chosen)

        def having(*wanted: str, among: dict[str, np.ndarray] = columns) -> dict[str, np.ndarray]:
            return {name: column for name, column in among.items() if roles[name] in wanted}

        if not having("channel"):
            raise InputError(f"no column is a channel, among {', '.join(roles)}")
        _remove_marks(having("channel", "state"), missing, path)
        frames = frame_numbers(having("time"), having("time", among=dates), lines)
        if frames.max() >= len(frames):
            warn_of(path, "its times skip frames, which count as missing")
        run = {"roles": np.array([*roles.items()])}
        for key, role in (("features", "channel"), ("states", "state")):
            if places := [names.index(name) for name in having(role)]:
                run[key] = _in_frames(values, places, frames)
        for regimes in list(having("regime").values())[:1]:  # a regime lasts through a gap
            order = frames.argsort()
            last = np.searchsorted(frames[order], np.arange(frames.max() + 1), "right") - 1
            run["regimes"] = regimes[order[last]]
        return _checked(run)


def read_runs(path: Path, missing: list[float] | None = None) -> list[Run]:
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
        ends = lengths.ravel().astype(int)
        joined = {
            name: a[np.arange(T) < ends[:, None]].astype(float) for name, a in batched.items()
        }
        parts = {"y": joined["features"].T, "states": joined.get("states", np.zeros((0, 0))).T}
        columns = {f"{name}{c}": x for name, part in parts.items() for c, x in enumerate(part)}
        _remove_marks(columns, missing, path)
        runs = []
        for b, end in enumerate(ends.cumsum()):
            run = {name: array[end - ends[b] : end] for name, array in joined.items()}
            with naming(f"run {b}"):
                runs.append(_checked(run | {"channels": np.array(_numbered(y.shape[-1]))}))
        return runs


def _numbered(count: int) -> list[str]:
    return [f"y{i}" for i in range(count)]


def _in_frames(values: np.ndarray, columns: list[int], frames: np.ndarray) -> np.ndarray:
    """``(T, columns)``, with the rows of ``values (N, C)`` at their ``frames (N,)``."""
    if frames[-1] == len(frames) - 1 and columns[-1] - columns[0] == len(columns) - 1:
        return values[:, columns[0] : columns[-1] + 1]  # without a copy
    spread = np.full((frames.max() + 1, len(columns)), np.nan)
    spread[frames] = values[:, columns]
    return spread


def _remove_marks(columns: dict[str, np.ndarray], missing: list[float] | None, path: Path) -> None:
    """Write NaN over the numbers that mean missing."""
    marks = series_marks(columns) if missing is None else missing
    if marks and missing is None:
        warn_of(path, f"{describe_marks(marks)}; data.missing sets which numbers do")
    with np.errstate(over="ignore"):
        marks = [*marks, *np.array(missing or [], np.float32)]  # as a binary file holds 999.9
    for column in columns.values() if marks else ():
        column[np.isin(column, marks)] = np.nan


def _checked(run: Run) -> Run:
    for name in ("features", "states"):
        if name in run and (bad := np.isinf(run[name])).any():
            raise InputError(
                f"frame {bad.any(1).argmax()}: an infinite value; a missing one is NaN"
            )
    if np.isnan(run["features"]).all():
        raise InputError("every value is missing")
    if "regimes" in run:
        if (bad := ~np.isin(run["regimes"], np.arange(MOST_REGIMES))).any():
            expected, got = f"a regime from 0 to {MOST_REGIMES - 1}", run["regimes"][bad][0]
            raise InputError(f"frame {bad.argmax()}: expected {expected}, got {got:g}")
        run["regimes"] = run["regimes"].astype(np.int64)
    return run
