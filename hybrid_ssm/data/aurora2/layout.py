"""What the names of Aurora2's folders and files say."""

import re
from dataclasses import dataclass
from pathlib import Path

from hybrid_ssm.data.folders import AUDIO, find_files
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import HTK_SUFFIXES
from hybrid_ssm.formats.audio.raw import RAW_RATES

_NUMBERS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
WORDS = dict(zip("123456789ZO", (*_NUMBERS, "zero", "oh"), strict=True))

# Where an utterance is there in several forms, the first of these is used.
_SUFFIXES = (*RAW_RATES, *AUDIO, *HTK_SUFFIXES)
_STEM = re.compile(r".+_([1-9ZO]+)[A-NP-Y]?")
_PART = re.compile(r"train|test[a-z]?")
_CONDITION = re.compile(r"clean(\d?)|n(\d)_snr(-?\d+)")


@dataclass(frozen=True)
class Utterance:
    """A file of the ``part`` train, testa, testb or testc; ``snr`` is None if it is clean.

    ``noise`` is N1 to N4, which a clean test file has too, or empty. ``string`` names what is said
    in every condition: the stem in capitals, or outside the layout the path under the root.
    """

    path: Path
    part: str
    noise: str
    snr: int | None
    string: str

    @property
    def name(self) -> str:
        """Its path in the original layout, such as ``testa/N1_SNR5/FAK_3Z82A``."""
        folder = f"clean{self.noise[1:]}" if self.snr is None else f"{self.noise}_SNR{self.snr}"
        return f"{self.part}/{folder}/{self.string}"


def transcript(stem: str) -> list[str]:
    """The words, if any, in a name such as ``FAK_3Z82A``: speaker, digits, and a letter."""
    match = _STEM.fullmatch(stem.upper())
    return [WORDS[digit] for digit in match[1]] if match else []


def find_utterances(root: Path) -> list[Utterance]:
    """The corpus under ``root``, by name. Files in folders of no known name are clean training."""
    found: dict[str, Utterance] = {}
    for path in sorted(
        find_files(root, _SUFFIXES), key=lambda p: _SUFFIXES.index(p.suffix.lower())
    ):
        utterance = _place(path, root)
        first = found.setdefault(utterance.name, utterance).path
        if first != path and first.suffix.lower() == path.suffix.lower():
            raise InputError(f"{path}: the same utterance as {first}; give a narrower data.root")
    if not found:
        raise InputError(f"{root}: no .08, audio or HTK files here")
    return [found[name] for name in sorted(found)]


def _place(path: Path, root: Path) -> Utterance:
    # The root may itself be a part, or one condition of a part.
    above = root.resolve().parts[-2 if _CONDITION.fullmatch(root.resolve().name.lower()) else -1 :]
    folders = [name.lower() for name in (*above, *path.relative_to(root).parts[:-1])][::-1]
    part = next(filter(_PART.fullmatch, folders), None)
    condition = next(filter(None, map(_CONDITION.fullmatch, folders)), None)
    clean, noisy, snr = condition.groups() if condition else (None, None, None)
    number = clean or noisy
    loose = path.relative_to(root).with_suffix("").as_posix()
    string = path.stem.upper() if part or condition else loose
    noise = f"N{number}" if number else ""
    return Utterance(path, part or "train", noise, int(snr) if snr else None, string)
