"""Finding a corpus's files in a folder, nested or flat."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.articulography.reader import parse_columns
from hybrid_ssm.formats.labels.mlf import read_mlf
from hybrid_ssm.formats.tables.matlab import parse_matlab

# Where files of one stem compete, the earlier suffix wins.
AUDIO = (".wav", ".flac", ".sph", ".aif", ".aiff", ".ogg", ".mp3")
ARTICULATION = (".ema", ".pos", ".mat", ".est", ".npy", ".csv", ".tsv", ".txt")
LABELS = (".textgrid", ".phn", ".lab", ".rec", ".segs")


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
    return sorted(path for path in _walk(root, set()) if path.suffix.lower() in suffixes)


def fingerprint(root: Path) -> str:
    """A digest of the stems of the files under ``root``, which knows a corpus that has moved."""
    stems = {_stem(path) for path in _walk(root, set())} if root.is_dir() else set()
    return hashlib.sha256(os.fsencode("/".join(sorted(stems)))).hexdigest()[:16]


def find_recordings(root: Path) -> tuple[list[Recording], list[Path]]:
    """Each audio file with the nearest files of its stem, and the articulography left over."""
    by_name: dict[Path, Path] = {}
    for path in sorted(find_files(root, AUDIO), key=lambda path: AUDIO.index(path.suffix.lower())):
        by_name.setdefault(path.with_suffix(""), path)
    tracks, stems = find_files(root, ARTICULATION), set(map(_stem, by_name.values()))
    texts = [path for path in tracks if path.suffix.lower() == ".txt" and _stem(path) in stems]
    if not any(map(_has_columns, texts[:3])):  # they are prompts
        tracks = [path for path in tracks if path.suffix.lower() != ".txt"]
    matlab = (p for p in tracks if p.suffix.lower() == ".mat" and _stem(p) not in stems)
    audio = sorted([*by_name.values(), *(path for path in matlab if "audio" in _parts(path))])
    if not audio:
        raise InputError(f"{root}: no audio files here")
    articulation, labels = _partners(audio, tracks, ARTICULATION), find_labels(audio, root)
    for path, track in articulation.items():
        if path not in labels and track.suffix.lower() == ".mat" and "phones" in _parts(track):
            labels[path] = track
    names = [path.relative_to(root).with_suffix("").as_posix() for path in audio]
    recordings = [
        Recording(
            unicodedata.normalize("NFC", name), path, articulation.get(path), labels.get(path)
        )
        for name, path in zip(names, audio, strict=True)
    ]
    return recordings, _orphans(tracks, set(articulation.values()))


def find_labels(audio: list[Path], folder: Path) -> dict[Path, Path]:
    """The labels of each audio file that has some, under ``folder`` or in a file of that name."""
    files = [folder] if folder.is_file() else find_files(folder, (*LABELS, ".mlf"))
    singles = [path for path in files if path.suffix.lower() != ".mlf"]
    found = _partners(audio, singles, LABELS)
    mlfs = [path for path in files if path.suffix.lower() == ".mlf"]
    entries = [path / name for path in mlfs for name in read_mlf(path)]
    return _partners([path for path in audio if path not in found], entries, LABELS) | found


def _walk(folder: Path, above: set[Path]) -> Iterator[Path]:
    """Follows links to folders, as corpora are often put together from them, but not in circles."""
    if (real := folder.resolve()) in above:
        return
    with naming(folder), os.scandir(folder) as listing:
        entries = [e for e in listing if not e.name.startswith((".", "~$", "lost+found"))]
    for entry in entries:
        if entry.is_dir():
            yield from _walk(folder / entry.name, {*above, real})
        else:
            yield folder / entry.name


def _stem(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem).casefold()


def _has_columns(path: Path) -> bool:
    try:
        return len(parse_columns(path).values) > 1
    except InputError:
        return False


def _parts(path: Path) -> set[str]:
    """Whether a MATLAB file has audio and phones, as an mview recording may."""
    try:
        recording = Mview.among(parse_matlab(read_bytes(path)))
        return {"audio", *["phones"] * bool(recording.phones())} if recording else set()
    except InputError:
        return {"audio"}  # so that it is reported with the other bad files


def _partners(audio: list[Path], others: list[Path], order: Sequence[str]) -> dict[Path, Path]:
    """Pair each audio file with the one of its stem that shares most of its folders."""
    sounds, candidates = _by_stem(audio), _by_stem(others)
    audio_folders, other_folders = ({path.parent for path in paths} for paths in (audio, others))

    @cache
    def crossed(a: Path, b: Path) -> bool:
        """Whether both folders have nearer ones, as those of two speakers have."""
        return all(
            any(_shared(folder, other) > _shared(a, b) for other in opposite)
            for folder, opposite in ((a, other_folders), (b, audio_folders))
        )

    @cache
    def nearest(other: Path) -> int:
        return max(_shared(path.parent, other.parent) for path in sounds[_stem(other)])

    partners = {}
    for path in audio:
        ranks = {}
        for other in candidates[_stem(path)]:
            shared, suffix = _shared(path.parent, other.parent), other.suffix.lower()
            if shared == nearest(other) and not crossed(path.parent, other.parent):
                place = order.index(suffix) if suffix in order else len(order)
                ranks[other] = -shared, place, other.parent != path.parent
        best = [other for other, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise InputError(f"{path}: both {best[0]} and {best[1]} may belong to it; remove one")
        if best:
            partners[path] = best[0]
    return partners


def _by_stem(paths: list[Path]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for path in paths:
        groups[_stem(path)].append(path)
    return groups


def _shared(a: Path, b: Path) -> int:
    return len({part.casefold() for part in a.parts} & {part.casefold() for part in b.parts})


def _orphans(tracks: list[Path], paired: set[Path]) -> list[Path]:
    """Unpaired articulography. A table counts only if it is named like the paired ones."""

    def pattern(path: Path) -> str:
        return re.sub(r"\d+", "0", path.name.lower())

    patterns, stems = set(map(pattern, paired)), set(map(_stem, paired))
    certain = ".ema", ".pos"
    return [
        path
        for path in tracks
        if path not in paired
        and (
            pattern(path) in patterns
            or (path.suffix.lower() in certain and _stem(path) not in stems)
        )
    ]
