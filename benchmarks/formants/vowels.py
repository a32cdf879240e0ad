"""The /hVd/ syllables of Hillenbrand, Getty, Clark and Wheeler (1995), split by talker."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.formants.synthesis import RATE
from hybrid_ssm.formats.audio.reader import read_audio


class Token(NamedTuple):
    """Audio, and its reference ``formants (T, 3)`` at ``times (T,)``; NaN where there is none."""

    group: str
    samples: np.ndarray
    rate: int
    times: np.ndarray
    formants: np.ndarray


def read_vowels(folder: Path) -> tuple[list[Token], list[Token]]:
    """Those of the tuning talkers, and the rest."""
    rows = defaultdict(list)
    with (folder / "formants.csv").open() as file:
        for row in csv.DictReader(file):
            rows[row["file"]].append([float(row[k] or "nan") for k in ("time", "f1", "f2", "f3")])
    talkers = sorted({name[:3] for name in rows})
    tuning = {each for group in "mwbg" for each in [t for t in talkers if t[0] == group][::2]}
    parts: tuple[list[Token], list[Token]] = [], []
    for name, values in rows.items():
        samples, table = read_audio(folder / f"{name}.flac", RATE), np.array(values)
        token = Token(name[0], samples, RATE, table[:, 0], table[:, 1:])
        parts[name[:3] not in tuning].append(token)
    return parts
