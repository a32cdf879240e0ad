"""A run's folder: making one, and finding what to resume in it."""

import itertools
import os
from pathlib import Path
from typing import NamedTuple

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import LOCK, unfinished_files

CHECKPOINT = Path("checkpoints", "last.ckpt")
CONFIG = "config.yaml"


class Resumed(NamedTuple):
    """A checkpoint, which need not exist yet, and the run's folder if it lies in one."""

    checkpoint: Path
    folder: Path | None


def find_resumed(given: Path, out: Path | None) -> Resumed:
    """What ``--resume`` means: a checkpoint or a run's folder, perhaps the one to be started."""
    checkpoint = given / CHECKPOINT if given.is_dir() or given == out else given
    if checkpoint.name != CHECKPOINT.name and not checkpoint.exists():
        raise InputError(f"{given}: no such checkpoint or folder")
    in_run = checkpoint.absolute().parent.name == CHECKPOINT.parent.name
    return Resumed(checkpoint, Path(os.path.normpath(checkpoint / "../..")) if in_run else None)


def is_unused(folder: Path) -> bool:
    """Whether a run may start in this folder without harming anything."""
    return not (
        folder.exists() and set(folder.iterdir()) - {folder / LOCK, *unfinished_files(folder)}
    )


def new_version(parent: Path) -> Path:
    """Make the next of the folders ``version_N``."""
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(p.name[8:]) for p in parent.glob("version_*") if p.name[8:].isdigit()]
    for number in itertools.count(max(taken, default=-1) + 1):
        try:
            (parent / f"version_{number}").mkdir()
            break
        except FileExistsError:  # another run got there first
            continue
    return parent / f"version_{number}"
