"""Reading files within a limit, and writing them so that a crash never leaves half of one."""

import os
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hybrid_ssm.errors import InputError, naming

LARGEST_FILE = 2_000_000_000  # bytes


class FileWarning(UserWarning):
    """A file was read in spite of a ``fault``, worded to fit any file that has it."""

    def __init__(self, path: object, fault: str) -> None:
        super().__init__(f"{path}: {fault}")
        self.path, self.fault = path, fault


def warn_of(path: object, fault: str) -> None:
    """Warn of a fault in one file."""
    warnings.warn(FileWarning(path, fault), stacklevel=2)


@contextmanager
def one_warning_per_fault() -> Iterator[None]:
    """Hold warnings back to the end, so that a fault of a whole corpus takes one line."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        paths, others = defaultdict(set), {}
        for message in (record.message for record in caught):
            if isinstance(message, FileWarning):
                paths[message.fault].add(str(message.path))
            else:
                others[str(message)] = message
        for message in others.values():
            warnings.warn(message, stacklevel=1)
        for fault, found in paths.items():
            warn_of(min(found) + f" and {len(found) - 1} more" * (len(found) > 1), fault)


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


def write_text(path: Path | str, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())
