"""Features on disk, keyed by the content of their files and by the settings that made them."""

import hashlib
import json
import os
import warnings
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
from hybrid_ssm.data.folders import file_digest
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import (
    FileWarning,
    atomic_write,
    fault_of,
    held_warnings,
    warn_of,
    warn_once_per_fault,
)
from hybrid_ssm.settings import plain

S = TypeVar("S")
T = TypeVar("T")

_WARNINGS = "_warnings"  # an entry's array of them


def cache_folder() -> Path:
    """``HYBRID_SSM_CACHE``, or the user's cache folder."""
    return Path(os.environ.get("HYBRID_SSM_CACHE") or platformdirs.user_cache_dir("hybrid_ssm"))


class Stored(Mapping[str, Any]):
    """An utterance whose arrays stay on disk until asked for; ``extras`` stay in memory."""

    def __init__(self, path: Path, **extras: Any) -> None:
        self.path, self.extras = path, extras
        with np.load(path) as arrays:
            self.keys_on_disk = [key for key in arrays.files if key not in {*extras, _WARNINGS}]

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

    The first source is the recording itself, which the utterance's ``content`` identifies. What
    ``compute`` warns of is kept with the arrays, and said every time.
    """
    digest = hashlib.sha256(json.dumps([__version__, plain(settings)], sort_keys=True).encode())
    files = []
    for source in sources:
        with naming(source), source.open("rb") as file:
            files.append(hashlib.file_digest(file, "sha256").digest())
    digest.update(b"".join(files))
    key = digest.hexdigest()
    path = cache_folder() / "features" / key[:2] / f"{key[2:32]}.npz"
    if (said := _stored_warnings(path)) is None:
        with held_warnings() as held:
            arrays = compute()
        said = [_portable(warning, sources) for warning in held]
        arrays = arrays | {_WARNINGS: json.dumps(said)}
        try:
            with atomic_write(path) as output:
                np.savez(output, **arrays)
        except InputError as error:
            cause = str(error).rpartition(": ")[2]
            raise InputError(
                f"{cache_folder()}: {cause}; set HYBRID_SSM_CACHE to another folder"
            ) from error
    for index, fault in said:
        if index is None:
            warnings.warn(fault, stacklevel=1)
        else:
            warn_of(sources[index], fault)
    others = "".join(each.hex()[:8] for each in files[1:])
    return Stored(path, content=f"{file_digest(sources[0])}:{others}", **extras)


def _portable(warning: Warning, sources: Sequence[Path]) -> tuple[int | None, str]:
    """The index of a warning's file, whose name may differ next time, and its words."""
    if isinstance(warning, FileWarning) and (path := Path(str(warning.path))) in sources:
        return sources.index(path), warning.fault
    return None, fault_of(warning)


def _stored_warnings(path: Path) -> list[tuple[int | None, str]] | None:
    """None unless the entry is whole: a copied or half-cleaned cache may hold anything."""
    try:
        with zipfile.ZipFile(path) as entry, entry.open(f"{_WARNINGS}.npy") as said:
            return None if entry.testzip() else json.loads(np.load(said).item())
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
        return None


def prepare_all(
    prepare: Callable[[S], T], sources: Sequence[S], problems: Sequence[str] = ()
) -> list[T]:
    """Prepare every source, in threads. One error names all the bad ones, after ``problems``."""

    def attempt(source: S) -> tuple[T | InputError, list[Warning]]:
        with held_warnings() as held:
            try:
                return prepare(source), held
            except InputError as error:
                return error, held

    with held_warnings(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        attempts = pool.map(attempt, sources)
        done = list(tqdm(attempts, "Reading", len(sources), leave=False, unit="file", disable=None))
    warn_once_per_fault(warning for _, held in done for warning in held)
    found = [*problems, *(str(result) for result, _ in done if isinstance(result, InputError))]
    if found:
        raise InputError("\n".join(dict.fromkeys(found)))
    return [result for result, _ in done if not isinstance(result, InputError)]
