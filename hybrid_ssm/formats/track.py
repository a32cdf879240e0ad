"""Estimated trajectories, and the files that they are written to."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_ssm.files import atomic_write
from hybrid_ssm.formats.tables.est import write_est
from hybrid_ssm.formats.tables.table import as_text
from hybrid_ssm.settings import require


@dataclass(frozen=True)
class Track:
    """``times (T,)`` in seconds; ``means`` and ``stds``, ``(T, channels)``, in ``unit``."""

    times: np.ndarray
    channels: list[str]
    means: np.ndarray
    stds: np.ndarray
    unit: str = "mm"

    def save(self, path: Path | str) -> None:
        """Write the time, each channel, then each channel's ``_std``: as .csv, .est or .npy."""
        path = Path(path)
        require(
            path.suffix in (".csv", ".est", ".npy"), str(path), ".csv, .est or .npy", path.suffix
        )
        names = [*self.channels, *(f"{channel}_std" for channel in self.channels)]
        table = np.column_stack([self.times, self.means, self.stds])
        if path.suffix == ".est":
            write_est(path, self.times, names, table[:, 1:])
            return
        with atomic_write(path) as file:
            if path.suffix == ".npy":
                np.save(file, table)
            else:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(["time", *map(as_text, names)])
                # Without the mark, Excel takes other letters for those of a legacy code page.
                text = header.getvalue()
                file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
                np.savetxt(file, table, "%.5f", ",")
