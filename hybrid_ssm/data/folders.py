"""Finding a corpus's files in a folder, nested or flat."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from hybrid_ssm.errors import InputError

AUDIO = (".wav", ".flac", ".sph", ".aif", ".aiff", ".ogg", ".mp3")
ARTICULATION = (".ema",)
LABELS = (".lab",)


@dataclass(frozen=True)
class Recording:
    """An utterance's files. ``name`` is the audio's path under the root, without its suffix."""

    name: str
    audio: Path
    articulation: Path | None
    labels: Path | None


def find_files(root: Path, suffixes: Collection[str]) -> list[Path]:
    """The files under ``root`` with one of these suffixes in any letter case, hidden ones aside."""
    if not root.is_dir():
        raise InputError(f"{root}: not a folder" if root.exists() else f"{root}: no such folder")
    return sorted(
        path
        for path in root.rglob("*")
        if path.suffix.lower() in suffixes
        and not any(part.startswith(".") for part in path.relative_to(root).parts)
    )


def fingerprint(root: Path) -> str:
    """A digest of the names of the files under ``root``, which knows a corpus that has moved."""
    stems = {path.stem for path in root.rglob("[!.]*") if path.is_file()}
    return hashlib.sha256(os.fsencode("/".join(sorted(stems)))).hexdigest()[:16]


def find_recordings(root: Path) -> tuple[list[Recording], list[Path]]:
    """Each audio file with the nearest files of its stem, and the articulography left over."""
    audio = find_files(root, AUDIO)
    if not audio:
        raise InputError(f"{root}: no audio files here")
    tracks = find_files(root, ARTICULATION)
    articulation, labels = _partners(audio, tracks), find_labels(audio, root)
    names = [path.relative_to(root).with_suffix("").as_posix() for path in audio]
    recordings = [
        Recording(name, path, articulation.get(path), labels.get(path))
        for name, path in zip(names, audio, strict=True)
    ]
    return recordings, sorted(set(tracks) - set(articulation.values()))


def find_labels(audio: list[Path], folder: Path) -> dict[Path, Path]:
    """The label file under ``folder`` of each audio file that has one."""
    return _partners(audio, find_files(folder, LABELS))


def _partners(audio: list[Path], others: list[Path]) -> dict[Path, Path]:
    """Give each of ``others`` to the audio of its stem that shares most of its folders."""
    by_stem = defaultdict(list)
    for path in audio:
        by_stem[path.stem.casefold()].append(path)
    partners = {}
    for other in others:
        if candidates := by_stem[other.stem.casefold()]:
            partners[
                max(candidates, key=lambda a: len({*a.parent.parts} & {*other.parent.parts}))
            ] = other
    return partners
