"""Estimated trajectories, and the files that they are written to."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_ssm.files import atomic_write, write_text
from hybrid_ssm.formats.articulography.channels import coil_of
from hybrid_ssm.formats.audio.reader import Audio, read_original
from hybrid_ssm.formats.tables.est import write_est
from hybrid_ssm.formats.tables.writing import write_csv
from hybrid_ssm.settings import require

# The suffix for each name of a command's --format.
TRACK_FORMATS = {"csv": ".csv", "est": ".est", "npy": ".npy", "praat": ".Collection", "mat": ".mat"}

_SILENT_RATE = 8000


@dataclass(frozen=True)
class Track:
    """``times (T,)`` in seconds; ``means`` and ``stds``, ``(T, channels)``, in ``unit``."""

    times: np.ndarray
    channels: list[str]
    means: np.ndarray
    stds: np.ndarray
    unit: str = "mm"

    def save(self, path: Path | str, audio: Audio | None = None) -> None:
        """Write the time, each channel, then each channel's ``_std``, as the suffix says.

        That is ``.csv``, ``.est``, ``.npy``, Praat's ``.Collection``, or mview's ``.mat``. Only the
        last holds the ``audio`` too.
        """
        path = Path(path)
        suffix, known = path.suffix.lower(), TRACK_FORMATS.values()
        require(suffix in map(str.lower, known), str(path), " or ".join(known), path.suffix)
        names = [*self.channels, *(f"{channel}_std" for channel in self.channels)]
        values = np.column_stack([self.means, self.stds])
        if suffix == ".csv":
            rows = np.column_stack([self.times, values]).astype(float)
            write_csv(path, [["time", *names], *rows], ".5f")
        elif suffix == ".est":
            write_est(path, self.times, names, values)
        elif suffix == ".npy":
            with atomic_write(path) as file:
                np.save(file, np.column_stack([self.times, values]))
        elif suffix == ".mat":
            _write_mview(path, self, audio)
        else:
            _write_praat(path, self.times, names, values)


def _write_praat(path: Path, times: np.ndarray, names: list[str], values: np.ndarray) -> None:
    """A Sound for each channel, since Praat shows Sounds beside a TextGrid, and names objects."""
    step = _step(times)
    span = min(0, times[0] - step / 2), times[-1] + max(times[0], step / 2)
    # The time's domain, count, step and first value; then the same for the one channel.
    grid = [f"{number:.15g}" for number in (*span, len(times), step, times[0], 1, 1, 1, 1, 1)]
    lines = ['File type = "ooTextFile"', 'Object class = "Collection"', "", str(len(names))]
    for name, column in zip(names, values.T, strict=True):
        label = re.sub(r"\W", "_", name)
        lines += ['"Sound 2"', f'"{label}"', *grid, "\n".join(f"{x:.5f}" for x in column)]
    write_text(path, "\n".join(lines) + "\n")


def _write_mview(path: Path, track: Track, audio: Audio | None) -> None:
    """The audio, which mview wants first, then each coil, then each coil's deviations."""
    from scipy.io import savemat  # slow to import

    # mview has no times: every signal starts at 0.
    step = _step(track.times)
    times = step * np.arange(max(1, int(track.times[-1] / step + 1e-6) + 1))
    silence = np.zeros(round(len(times) * step * _SILENT_RATE), np.float32), _SILENT_RATE
    samples, rate = silence if audio is None else read_original(audio)
    coils: dict[str, list[int]] = {}
    for name in track.channels:
        coil = coil_of(name)
        axes = sorted(other for other in track.channels if coil and coil_of(other) == coil)
        # Columns are x, y and z by their place, so any other choice of axes goes by its own name.
        whole = coil and "".join(axis[-1] for axis in axes) in ("xy", "xyz")
        coils[coil if coil and whole else name] = [
            *map(track.channels.index, axes if whole else [name])
        ]
    entries = [("AUDIO", float(rate), samples[:, None])]
    for ending, values in (("", track.means), ("_STD", track.stds)):
        even = np.column_stack([np.interp(times, track.times, column) for column in values.T])
        entries += [(name.upper() + ending, 1 / step, even[:, c]) for name, c in coils.items()]
    struct = np.array(entries, [(field, object) for field in ("NAME", "SRATE", "SIGNAL")])
    # mview looks for the variable that has the file's name.
    variable = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", path.stem, flags=re.ASCII))[:63]
    with atomic_write(path) as file:
        savemat(file, {variable: struct}, do_compression=True)


def _step(times: np.ndarray) -> float:
    if len(times) == 1:
        return float(times[0]) or 0.01
    step = float(times[-1] - times[0]) / (len(times) - 1)
    even = bool(np.allclose(np.diff(times), step, rtol=1e-3))
    require(even and step > 0, "times", "even steps for this format", "uneven ones")
    return step
