"""Reading files within a limit, and writing them so that a crash never leaves half of one."""

import os
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

from hybrid_ssm.errors import InputError, naming

LARGEST_FILE = 2_000_000_000  # bytes
LOCK = ".hybrid-ssm.lock"  # in a folder while it is `locked`, and after its holder was killed

_held: ContextVar[list[Warning]] = ContextVar("held warnings")


class FileWarning(UserWarning):
    """A file was read in spite of a ``fault``, worded to fit any file that has it."""

    def __init__(self, path: object, fault: str) -> None:
        super().__init__(f"{path}: {fault}")
        self.path, self.fault = path, fault


def warn_of(path: object, fault: str) -> None:
    """Warn of a fault in one file."""
    warnings.warn(FileWarning(path, fault), stacklevel=2)


def fault_of(warning: Warning) -> str:
    """A warning's words, less the name of its file."""
    return warning.fault if isinstance(warning, FileWarning) else str(warning)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Gather this thread's warnings in a list, and show none.

    Other threads may do the same while the outermost block lasts, which `catch_warnings` forbids.
    """
    with ExitStack() as stack:
        if warnings.showwarning is not _hold:
            stack.enter_context(warnings.catch_warnings(action="always", category=UserWarning))
            warnings.showwarning = _hold
        stack.callback(_held.reset, _held.set([]))
        yield _held.get()


def _hold(message: Any, *_: object, **__: object) -> None:
    _held.get([]).append(message)


def warn_once_per_fault(held: Iterable[Warning]) -> None:
    """Give these warnings, so that a fault of a whole corpus takes one line."""
    alike = defaultdict(list)
    for warning in held:
        alike[fault_of(warning)].append(warning)
    for fault, group in alike.items():
        if paths := {str(each.path) for each in group if isinstance(each, FileWarning)}:
            warn_of(min(paths) + f" and {len(paths) - 1} more" * (len(paths) > 1), fault)
        else:
            warnings.warn(group[0], stacklevel=1)


def read_bytes(path: Path | str, limit: int = LARGEST_FILE) -> bytes:
    """A file's content, unless it is larger than ``limit``."""
    with naming(path), Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe has no size, and may have no end.
        content = file.read(size or limit + 1) if size <= limit else b""
        if max(size, len(content)) > limit:
            raise InputError(f"larger than the limit, {limit // 10**6} MB")
    return content


@contextmanager
def atomic_write(path: Path | str) -> Iterator[BinaryIO]:
    """Open a binary file that takes the name ``path`` only once it is whole and on the disk."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        finally:
            partial.unlink(missing_ok=True)


def unfinished_files(folder: Path) -> list[Path]:
    """What writers that were killed have left in a folder."""
    return list(folder.glob(".*.partial"))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder, and keep other runs out of it, where the file system has locks."""
    from filelock import FileLock, Timeout  # slow to import

    folder.mkdir(parents=True, exist_ok=True)
    # A soft lock would outlive a run that is killed, and bar its resumption.
    lock = FileLock(folder / LOCK, blocking=False, fallback_to_soft=False)
    with suppress(OSError):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{folder}: another run is writing to it") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows does not remove an open file
            (folder / LOCK).unlink()
        lock.release()


def write_text(path: Path | str, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())
