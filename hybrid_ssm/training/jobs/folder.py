"""A run's folder: making one, and finding what to resume in it."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import unfinished_files

CHECKPOINT = Path("checkpoints", "last.ckpt")
CONFIG = "config.yaml"

_held: list[int] = []  # the descriptors of the folders that this process has locked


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
    return not (folder.exists() and set(folder.iterdir()) - set(unfinished_files(folder)))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder, and keep other runs out of it, where the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                _held.append(os.open(folder, os.O_RDONLY))
                try:
                    fcntl.flock(_held[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise InputError(f"{folder}: another run is writing to it") from None
        yield
    finally:
        _let_go()


def _let_go() -> None:
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":  # a DataLoader's workers may outlive a run that is killed
    os.register_at_fork(after_in_child=_let_go)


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
