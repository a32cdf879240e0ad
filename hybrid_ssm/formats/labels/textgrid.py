"""Praat's TextGrid files: long, short, chronological and binary."""

import re
import struct
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase

from hybrid_ssm.errors import InputError

Interval = tuple[float, float, str]
Tier = tuple[str, list[Interval]]

BINARY_SIGNATURE = b"ooBinaryFile"

_OPENING = re.compile(r"(?i)ootextfile|praat chronological textgrid")
# Praat reads quoted strings and free-standing numbers, and skips all else. So both forms are one.
_TOKEN = re.compile(
    r'"((?:[^"]|"")*+)"|!.*|(?<![^\s=])([-+]?[\d.,]++(?:e[-+]?\d+)?)(?!\S)',
    re.IGNORECASE | re.ASCII,
)
# What a tier of phones is called, the surer names first. Aligners put the talker's name in front.
_PHONE_TIERS = [
    re.compile(rf"(?i)(.*[-_ ])?({names})")
    for names in ("phon(e|em|eme|etic)?s?|mau", "segments?", "lab(els?)?")
]
_WORD_TIER = re.compile(r"(?i)(.*[-_ ])?(words?|ort(-mau)?|utterances?|sentences?)")


def is_textgrid(text: str) -> bool:
    """Whether this starts like a text file of Praat's."""
    return bool(_OPENING.search(text[:400]))


def parse_textgrid(text: str) -> list[Tier]:
    """The name and the intervals of each interval tier."""
    opening = _OPENING.search(text)
    assert opening
    source = _Text(text[opening.end() :].partition("\n")[2])
    with _damage():
        return _in_order(source) if " " in opening[0] else _by_tier(source)


def parse_binary_textgrid(content: bytes) -> list[Tier]:
    """As `parse_textgrid`."""
    with _damage():
        return _by_tier(_Binary(content))


def phone_tier(tiers: list[Tier], wanted: str | None = None) -> list[Interval]:
    """The tier ``wanted``, by its name, its talker or a pattern. By default that of the phones."""
    names = ", ".join(repr(name) for name, _ in tiers) or "none"
    if wanted:
        key = wanted.casefold()
        patterns = key, f"{key} - phones"
        found = [t for t in tiers if t[0].casefold() == key] or [
            t for t in tiers if any(fnmatchcase(t[0].casefold(), p) for p in patterns)
        ]
    elif len(tiers) == 1:
        found = [] if _WORD_TIER.fullmatch(tiers[0][0][-60:]) else tiers
    else:
        named = ([t for t in tiers if form.fullmatch(t[0][-60:])] for form in _PHONE_TIERS)
        found = next(filter(None, named), [])
    # A talker who says nothing in this file has an empty tier.
    found = [t for t in found if any(label for _, _, label in t[1])] or found[:1]
    if len(found) == 1:
        return found[0][1]
    if wanted:
        raise InputError(f"data.label_tier {wanted!r} fits {len(found)} of its tiers: {names}")
    amount = "several tiers are" if found else "no tier is"
    raise InputError(f"{amount} named for phones; choose with data.label_tier from {names}")


class _Text:
    """The strings and numbers of a text file, one at a time."""

    def __init__(self, text: str) -> None:
        self.matches = (m for m in _TOKEN.finditer(text) if m[1] is not None or m[2])
        self.next = next(self.matches, None)

    def string(self) -> str:
        return self._take(1).replace('""', '"').strip()

    def number(self) -> float:
        return float(self._take(2).replace(",", "."))

    def count(self, flagged: bool = False) -> int:
        return int(self.number())

    def kind(self) -> str:
        return self.string().lower()

    def ended(self) -> bool:
        return self.next is None

    def _take(self, group: int) -> str:
        match, self.next = self.next, next(self.matches, None)
        if match is None or match[group] is None:
            raise ValueError
        return match[group]


class _Binary:
    """As `_Text`, of a binary file. All is big-endian."""

    def __init__(self, content: bytes) -> None:
        self.content, self.place = content, len(BINARY_SIGNATURE)

    def string(self) -> str:
        size = int.from_bytes(self._take(2))
        if size < 0xFFFF:
            return self._take(size).decode("latin-1").strip()
        # The count is of characters, and one beyond the basic plane takes two units.
        units = bytearray()
        for _ in range(int.from_bytes(self._take(2))):
            units += self._take(2)
            units += self._take(2 if 0xD8 <= units[-2] < 0xDC else 0)
        return unicodedata.normalize("NFC", units.decode("utf-16-be")).strip()

    def number(self) -> float:
        return struct.unpack(">d", self._take(8))[0]

    def count(self, flagged: bool = False) -> int:
        """``flagged``: after a byte that says whether there are any."""
        return 0 if flagged and self._take(1) == b"\0" else int.from_bytes(self._take(4))

    def kind(self) -> str:
        return self._take(self._take(1)[0]).decode("latin-1").lower()

    def ended(self) -> bool:
        return self.place == len(self.content)

    def _take(self, size: int) -> bytes:
        self.place += size
        if self.place > len(self.content):
            raise ValueError
        return self.content[self.place - size : self.place]


def _by_tier(source: _Text | _Binary) -> list[Tier]:
    if source.kind() != "textgrid":
        raise InputError("a Praat file, but not a TextGrid")
    source.number(), source.number()
    tiers = []
    for _ in range(source.count(flagged=True)):
        intervals, name = _tier_head(source)
        entries = [_entry(source, intervals) for _ in range(source.count())]
        if intervals:
            tiers.append((name, entries))
    if not source.ended():
        raise ValueError
    return tiers


def _in_order(source: _Text) -> list[Tier]:
    """A chronological file lists the tiers, and then every entry after its tier's number."""
    _, end = source.number(), source.number()
    heads = {number + 1: _tier_head(source) for number in range(source.count())}
    entries: dict[int, list[Interval]] = {number: [] for number in heads}
    while not source.ended():
        number = source.count()
        entries[number].append(_entry(source, heads[number][0]))
    tiers = [(name, entries[number]) for number, (intervals, name) in heads.items() if intervals]
    # Nothing counts the entries, but those of a whole file reach its end.
    if not any(spans and spans[-1][1] > end - 1e-3 for _, spans in tiers):
        raise ValueError
    return tiers


def _tier_head(source: _Text | _Binary) -> tuple[bool, str]:
    """Whether it has intervals rather than points, and its name."""
    kind, name, _, _ = source.kind(), source.string(), source.number(), source.number()
    return kind == "intervaltier", name


def _entry(source: _Text | _Binary, interval: bool) -> Interval:
    start = source.number()
    return start, source.number() if interval else start, source.string()


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError):
        raise InputError("a truncated or damaged TextGrid") from None
