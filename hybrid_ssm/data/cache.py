"""Features on disk, keyed by the content of their files and by the settings that made them."""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs
import torch
from tqdm import tqdm

from hybrid_ssm import __version__
from hybrid_ssm.data.record import file_digest
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, one_warning_per_fault
from hybrid_ssm.settings import plain

S = TypeVar("S")
T = TypeVar("T")


def cache_folder() -> Path:
    """``HYBRID_SSM_CACHE``, or the user's cache folder."""
    return Path(os.environ.get("HYBRID_SSM_CACHE") or platformdirs.user_cache_dir("hybrid_ssm"))


class Stored(Mapping[str, Any]):
    """An utterance whose arrays stay on disk until asked for; ``extras`` stay in memory."""

    def __init__(self, path: Path, **extras: Any) -> None:
        self.path, self.extras = path, extras
        with np.load(path) as arrays:
            self.keys_on_disk = [key for key in arrays.files if key not in extras]

    def __getitem__(self, key: str) -> Any:
        if key not in self.keys_on_disk:
            return self.extras[key]
        with naming(self.path), np.load(self.path) as arrays:
            return arrays[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.keys_on_disk, *self.extras])

    def __len__(self) -> int:
        return len(self.keys_on_disk) + len(self.extras)


def cached(
    sources: Sequence[Path], settings: Any, compute: Callable[[], dict[str, Any]], **extras: Any
) -> Stored:
    """The arrays that ``compute`` makes of ``sources`` under ``settings``, computed only once.

    The first source is the recording itself, which the utterance's ``content`` identifies.
    """
    digest = hashlib.sha256(json.dumps([__version__, plain(settings)], sort_keys=True).encode())
    files = []
    for source in sources:
        with naming(source), source.open("rb") as file:
            files.append(hashlib.file_digest(file, "sha256").digest())
    digest.update(b"".join(files))
    key = digest.hexdigest()
    path = cache_folder() / "features" / key[:2] / f"{key[2:32]}.npz"
    if not _is_whole(path):
        arrays = compute()
        try:
            with atomic_write(path) as output:
                np.savez(output, **arrays)
        except InputError as error:
            cause = str(error).rpartition(": ")[2]
            raise InputError(
                f"{cache_folder()}: {cause}; set HYBRID_SSM_CACHE to another folder"
            ) from error
    others = "".join(each.hex()[:8] for each in files[1:])
    return Stored(path, content=f"{file_digest(sources[0])}:{others}", **extras)


def _is_whole(path: Path) -> bool:
    """We write atomically, but a copied or half-cleaned cache may hold anything."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
        return False


def prepare_all(
    prepare: Callable[[S], T], sources: Sequence[S], problems: Sequence[str] = ()
) -> list[T]:
    """Prepare every source, in threads. One error names all the bad ones, after ``problems``."""

    def attempt(source: S) -> T | InputError:
        try:
            return prepare(source)
        except InputError as error:
            return error

    with one_warning_per_fault(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        attempts = pool.map(attempt, sources)
        results = list(
            tqdm(attempts, "Reading", len(sources), leave=False, unit="file", disable=None)
        )
    found = [*problems, *(str(result) for result in results if isinstance(result, InputError))]
    if found:
        raise InputError("\n".join(dict.fromkeys(found)))
    return [result for result in results if not isinstance(result, InputError)]
