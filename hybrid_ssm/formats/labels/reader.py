"""Phone labels, whatever their file format."""

import itertools
import math
import re
import statistics
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import soundfile

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.labels.bundles import Lines, bundle_kind, out_of_cells, read_bundle
from hybrid_ssm.formats.labels.phones import are_words, centre_phones, without_full_context
from hybrid_ssm.formats.labels.textgrid import (
    BINARY_SIGNATURE,
    Interval,
    is_textgrid,
    parse_binary_textgrid,
    parse_textgrid,
    phone_tier,
)
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.text import decode

_TIMIT_RATE = 16000
_OVERLAP = 0.011  # seconds; rounding can make neighbours overlap by a frame


def _line_form(marks: str, separator: str) -> re.Pattern[str]:
    number = rf'"?(-?(?:\d++(?:[{marks}]\d*+)?|\.\d++)(?:e[-+]?\d++)?)"?'
    phone = rf'(?:{separator}(?:"([^"]*)"|(.+?))?(?:{separator}.*)?)?'
    return re.compile(rf"(?:{separator})?{number}{separator}{number}{phone}", re.I | re.ASCII)


# Two numbers and a phone, between blanks or semicolons, or else between commas.
_LINE_FORMS = _line_form(".,", r"[\s;|]++"), _line_form(".", r"\s*+,\s*+")


class Segment(NamedTuple):
    """A phone, from ``start`` to ``end`` in seconds. Both are NaN in a bare transcription."""

    start: float
    end: float
    phone: str


def read_labels(
    path: Path, tier: str | None = None, inventory: Collection[str] = ()
) -> list[Segment]:
    """Read any format of docs/formats.md, known by its content.

    An MLF or a CTM counts as a folder, so ``all.mlf/sa1.lab`` is one of its utterances. Segments of
    no length are dropped, and those without a name are ``sil``.

    Words are refused, unless a ``tier`` is asked for. Labels that are all in a trained model's
    ``inventory`` are taken as they stand.
    """
    with naming(path):
        intervals = _intervals(path, tier)
        if not all(label in inventory for _, _, label in intervals if label):
            intervals = centre_phones(intervals)
            labels = [label for _, _, label in intervals if label]
            if not tier and are_words(labels):
                raise _words(labels)
        return _checked(intervals)


def _intervals(path: Path, tier: str | None) -> list[Interval]:
    if bundle := next((parent for parent in path.parents if parent.is_file()), None):
        return _parse_lines(read_bundle(bundle).get(path.relative_to(bundle).as_posix(), {}), path)
    content = read_bytes(path)
    if content.startswith(matlab.SIGNATURE):
        recording = Mview.among(matlab.parse_matlab(content))
        return recording.phones() if recording else []
    if content.startswith(BINARY_SIGNATURE):
        return phone_tier(parse_binary_textgrid(content), tier)
    text = decode(content)
    if is_textgrid(text):
        return phone_tier(parse_textgrid(text), tier)
    if not bundle_kind(text) and path.suffix.lower() != ".ctm":
        return _parse_lines(dict(enumerate(text.split("\n"), 1)), path)
    if len(names := list(read_bundle(path))) > 1:
        raise InputError(f"it holds {len(names)} utterances; name one, as {path}/NAME.lab")
    return _intervals(path / names[0], tier) if names else []


def _words(labels: list[str]) -> InputError:
    return InputError(
        f"it holds words, not phones ({' '.join(labels)[:30]!r}): give a forced aligner's output, "
        "or set data.label_tier to take them as they are"
    )


def _parse_lines(lines: Lines, path: Path) -> list[Interval]:
    """``start end phone`` in some unit, ESPS's ``end colour phone``, or phones alone."""
    lines = out_of_cells(lines)
    # After three slashes, HTK lists alternatives.
    stripped = ((number, without_full_context(line)) for number, line in lines.items())
    lines = {
        n: s for n, s in itertools.takewhile(lambda x: x[1] != "///", stripped) if s.strip(",;")
    }
    rows, has_header, doubtful = [], False, 0
    for number, line in lines.items():
        match = next(filter(None, (form.fullmatch(line) for form in _LINE_FORMS)), None)
        if match:
            first, second = (float(time.replace(",", ".")) for time in match.group(1, 2))
            rows.append((first, second, (match[3] or match[4] or "").strip()))
        elif line == "#" or line.startswith("# "):
            has_header |= line == "#" and not rows
        elif rows or re.match(r'"?[\d.,]++"?[\s;,]', line):
            if len(lines) == 1 and are_words([line]):  # a sentence that starts with a number
                raise _words([line])
            raise InputError(f"line {number}: expected two times and a phone")
        else:
            doubtful = number if re.search(r"\d", line) else 0
    if not rows:
        if has_header or re.search(r"\d\.\d|\d{3}|\w,\w", " ".join(lines.values())):
            if len(lines) == 1 and are_words(lines.values()):
                raise _words(list(lines.values()))
            raise InputError("it holds no labels, as lines of two times and a phone")
        return [(math.nan, math.nan, phone) for line in lines.values() for phone in line.split()]
    if not rows[-1][2] and "\t" not in lines[max(lines)] and all(row[2] for row in rows[:-1]):
        raise InputError(f"line {max(lines)}: the phone is missing")
    firsts, seconds, phones = zip(*rows, strict=True)
    if doubtful and firsts[0] and not has_header:  # not a title, but the damaged first segment
        raise InputError(f"line {doubtful}: expected two times and a phone")
    if not any(phones):
        raise InputError("it holds times, but no phones")
    chained = len(rows) > 1 and firsts[1:] == seconds[:-1]
    if (has_header and not chained) or (len(rows) > 1 and len(set(seconds)) == 1):
        return list(zip((0.0, *firsts[:-1]), firsts, phones, strict=True))
    rate = _ticks_per_second(statistics.median_high(b - a for a, b, _ in rows), path)
    return [(a / rate, b / rate, phone) for a, b, phone in rows]


def _ticks_per_second(usual: float, path: Path) -> float:
    """A phone lasts about 0.08 s, 1,300 samples, or 800,000 of HTK's units."""
    if usual < 10:
        return 1
    if path.suffix.lower() != ".phn" and usual >= 50_000:
        return 1e7
    if path.suffix.lower() != ".phn" and usual < 300:
        raise InputError("its times may be milliseconds, frames or samples: write them in seconds")
    for suffix in (".wav", ".WAV", ".flac", ".sph"):
        try:
            return soundfile.info(path.with_suffix(suffix)).samplerate
        except soundfile.LibsndfileError:
            continue
    return _TIMIT_RATE


def _checked(intervals: list[Interval]) -> list[Segment]:
    segments = [Segment(a, b, phone or "sil") for a, b, phone in intervals if a != b]
    if not segments:
        raise InputError("it holds no labels")
    if all(math.isnan(start) and math.isnan(end) for start, end, _ in segments):
        return segments
    reached = 0.0
    for start, end, phone in segments:
        if not reached - _OVERLAP <= start < end < math.inf:
            raise InputError(f"{phone!r}, from {start:g} to {end:g} s, is out of order")
        reached = end
    return segments
