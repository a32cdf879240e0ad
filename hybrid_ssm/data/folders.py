"""Finding a corpus's files in a folder, nested or flat."""

import hashlib
import os
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Literal

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.articulography.reader import parse_columns
from hybrid_ssm.formats.audio.containers import CONVERSION, FOREIGN_AUDIO
from hybrid_ssm.formats.audio.reader import read_original
from hybrid_ssm.formats.labels.bundles import BUNDLES, read_bundle
from hybrid_ssm.formats.tables.matlab import parse_matlab
from hybrid_ssm.text import read_text

# Where files of one stem compete, the earlier suffix wins.
LOSSLESS = (".wav", ".flac", ".sph", ".aif", ".aiff", ".aifc", ".w64", ".caf", ".au")
AUDIO = (*LOSSLESS, ".ogg", ".opus", ".mp3")
ARTICULATION = (".ema", ".pos", ".mat", ".est", ".npy", ".txy", ".csv", ".tsv", ".txt")
LABELS = (".textgrid", ".phn", ".lab", ".rec", ".segs")

Part = Literal["articulation", "labels"]
# A pattern such as "*1[3-6]" for the file stem, or for the path under the root if it has a slash
# ("./a1" is a file in the root itself); a list of patterns; or None, for no choice.
Selection = str | list[str] | None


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
    return digest(os.fsencode("/".join(sorted(stems))))


def file_digest(path: Path) -> str:
    """A digest of audio's samples in any container, of a table's words, or else of the bytes."""
    suffix = path.suffix.lower()
    with suppress(InputError):  # such as raw audio under the suffix .wav
        if suffix in LOSSLESS:  # the samples of other audio depend on the decoder
            return digest(read_original(path, "mean")[0].data)
        if suffix in (".csv", ".tsv"):
            return digest(" ".join(read_text(path).split()).encode(errors="replace"))
    return digest(read_bytes(path))


def digest(content: bytes | memoryview) -> str:
    """Sixteen characters that stand for the content."""
    return hashlib.sha256(content).hexdigest()[:16]


def listing(names: Sequence[str], most: int = 8) -> str:
    """Some names, and the number of the rest."""
    return " ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def find_recordings(
    root: Path, exclude: Selection = None, parts: Collection[Part] = ("articulation", "labels")
) -> tuple[list[Recording], list[Path]]:
    """Each audio file with the nearest files of its stem, and the articulography left over.

    Only the ``parts`` asked for are looked for, so that no other file can be in the way. Files that
    a pattern of ``exclude`` matches, by stem or by path, are as good as absent.
    """
    by_name: dict[Path, Path] = {}
    sounds = _kept(find_files(root, AUDIO), root, exclude)
    for path in sorted(sounds, key=lambda path: AUDIO.index(path.suffix.lower())):
        by_name.setdefault(path.with_suffix(""), path)
    stems, every_track = set(map(_stem, by_name.values())), find_files(root, ARTICULATION)
    tracks = _kept(every_track, root, exclude)
    matlab = (p for p in tracks if p.suffix.lower() == ".mat" and _stem(p) not in stems)
    audio = sorted([*by_name.values(), *(path for path in matlab if _holds(path, Mview.has_audio))])
    if not audio:
        raise InputError(_no_audio(root, exclude))
    _warn_of_idle_patterns(root, exclude)
    articulation, orphans = {}, []
    if "articulation" in parts:
        texts = [path for path in tracks if path.suffix.lower() == ".txt" and _stem(path) in stems]
        if not any(map(_has_columns, texts[:3])):  # they are prompts
            tracks = [path for path in tracks if path.suffix.lower() != ".txt"]
        articulation = _partners(audio, tracks, ARTICULATION)
        # What belongs to an excluded recording is no orphan.
        dropped = set(map(_stem, set(find_files(root, AUDIO)) - set(sounds))) if exclude else set()
        orphans = [
            p for p in _orphans(tracks, set(articulation.values())) if _stem(p) not in dropped
        ]
    labels = find_labels(audio, root, exclude) if "labels" in parts else {}
    recordings = [
        Recording(_name(path, root), path, articulation.get(path), labels.get(path))
        for path in audio
    ]
    return recordings, orphans


def find_labels(audio: list[Path], folder: Path, exclude: Selection = None) -> dict[Path, Path]:
    """The labels of each audio file that has some, under ``folder`` or in a file of that name.

    A file of its own comes first, then an entry of an MLF or a CTM, then an mview file's phones.
    """
    files = [folder]
    if not folder.is_file():
        files = _kept(find_files(folder, (*LABELS, *BUNDLES, ".mat")), folder, exclude)
    bundles = [path for path in files if path.suffix.lower() in BUNDLES]
    matlab = [path for path in files if path.suffix.lower() == ".mat"]
    found = _partners(audio, sorted(set(files) - {*bundles, *matlab}), LABELS)
    if rest := [path for path in audio if path not in found]:
        bundles = [path for path in bundles if "word" not in path.stem.lower()] or bundles
        found |= _partners(rest, [p / name for p in bundles for name in read_bundle(p)], LABELS)
    stems = {_stem(path) for path in audio if path not in found}
    matlab = [path for path in matlab if _stem(path) in stems and _holds(path, Mview.phones)]
    return _partners([path for path in audio if path not in found], matlab, LABELS) | found


def _name(path: Path, root: Path) -> str:
    return unicodedata.normalize("NFC", path.relative_to(root).with_suffix("").as_posix())


def _kept(paths: list[Path], root: Path, exclude: Selection) -> list[Path]:
    """Those that no pattern matches, with or without their suffix."""
    patterns = _patterns(exclude)

    def excluded(path: Path, pattern: str) -> bool:
        name = _name(path, root) if "/" in pattern else _name(path, path.parent)
        return any(fnmatchcase(n, pattern.removeprefix("./")) for n in (name, name + path.suffix))

    return [path for path in paths if not any(excluded(path, pattern) for pattern in patterns)]


def _patterns(exclude: Selection) -> Sequence[str]:
    return [exclude] if isinstance(exclude, str) else exclude or []


def _warn_of_idle_patterns(root: Path, exclude: Selection) -> None:
    """A misspelt pattern would leave its files in the corpus, unnoticed."""
    files = list(_walk(root, set())) if exclude else []
    for pattern in _patterns(exclude):
        if len(_kept(files, root, pattern)) == len(files):
            warnings.warn(f"data.exclude: {pattern!r} matches no file in {root}", stacklevel=1)


def _no_audio(root: Path, exclude: Selection) -> str:
    if exclude and find_files(root, (*AUDIO, ".mat")):
        return f"{root}: data.exclude leaves no audio file"
    if foreign := find_files(root, FOREIGN_AUDIO):
        return f"{root}: its audio is {foreign[0].suffix}, which is not read; {CONVERSION}"
    return f"{root}: no audio files here"


def _walk(folder: Path, above: set[Path]) -> Iterator[Path]:
    """Follows links to folders, as corpora are often put together from them, but not in circles."""
    if (real := folder.resolve()) in above:
        return
    with naming(folder), os.scandir(folder) as found:
        entries = [e for e in found if not e.name.startswith((".", "~$", "lost+found"))]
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


def _holds(path: Path, part: Callable[[Mview], object]) -> bool:
    """Whether a MATLAB file is an mview recording with this part."""
    try:
        recording = Mview.among(parse_matlab(read_bytes(path)))
        return bool(recording and part(recording))
    except InputError:
        return True  # so that it is reported with the other bad files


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
                ranks[other] = _is_raw(other), -shared, place, other.parent != path.parent
        best = [other for other, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise InputError(
                f"{path}: both {best[0]} and {best[1]} may belong to it; see data.exclude"
            )
        if best:
            partners[path] = best[0]
    return partners


def _is_raw(path: Path) -> bool:
    """Carstens' software keeps the positions from before head correction in ``rawpos``."""
    return any(part.lower() == "rawpos" for part in path.parts[-3:-1])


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
        and not (_is_raw(path) and _stem(path) in stems)
        and (
            pattern(path) in patterns
            or (path.suffix.lower() in certain and _stem(path) not in stems)
        )
    ]
