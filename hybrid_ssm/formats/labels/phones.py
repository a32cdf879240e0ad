"""What the text of a label stands for: a phone, a phone in its context, or a word."""

import re
import unicodedata
from collections.abc import Iterable

from hybrid_ssm.formats.labels.alphabets import ENGLISH, classes_by_symbol
from hybrid_ssm.formats.labels.textgrid import Interval

_KNOWN = classes_by_symbol(ENGLISH)
_MARKERS = {"silence", "pause", "noise", "unk", "eps"}
# HTS writes a^b-c+d=e@... for the phone c (Merlin a~b-c+d=e:...), and a state's number last.
_FULL_CONTEXT = re.compile(
    r'(?<![^\s,;"])[^\s^~,;"]++[\^~][^\s-]++-([^\s+]++)\+[^\s="]++=[^\s"]*?(\[\d+\])?(?=[\s"]|$)'
)
_STATE = re.compile(r"(.+)\[(\d{1,3})\]")
_TRIPHONE = re.compile(r"(?:[^-+]+-)?([^-+]+)(?:\+[^-+]+)?")


def without_full_context(line: str) -> str:
    """A line with HTS's labels cut down to the phone and its state, as in ``c[2]``."""
    return _FULL_CONTEXT.sub(lambda match: match[1] + (match[2] or ""), line)


def centre_phones(intervals: list[Interval]) -> list[Interval]:
    """The states ``c[2] c[3] ...`` of a phone joined, and HTK's ``b-c+d`` as ``c``."""
    joined: list[Interval] = []
    last_name, last_state = "", 0
    for start, end, label in intervals:
        match = _STATE.fullmatch(label)
        name, state = (match[1], int(match[2])) if match else (label, 0)
        later_state = name == last_name and state > last_state > 0
        joined.append((joined.pop()[0] if later_state else start, end, name))
        last_name, last_state = name, state
    if not any(re.fullmatch(r"[^-+]+-[^-+]+\+[^-+]+", name) for _, _, name in joined):
        return joined  # TIMIT's ax-h is no biphone
    return [(a, b, m[1] if (m := _TRIPHONE.fullmatch(name)) else name) for a, b, name in joined]


def are_words(labels: Iterable[str]) -> bool:
    """Whether most of these are too long for phones. Four English words in five are."""
    tokens = [re.sub(r"_[BIES]$", "", token) for label in labels for token in label.split()]
    if tokens and re.fullmatch(r"[^\W\d_]{3,}[.!?]", tokens[-1]) and not _is_pause(tokens[-1]):
        return True  # the end of a sentence
    lengths = [_length(token) for token in tokens if not _is_pause(token)]
    long = [length for length in lengths if length >= 3]
    return len(long) > 0.4 * len(lengths) and sum(long) > 3


def _is_pause(token: str) -> bool:
    word = token.lower().strip("<>[]!")
    return word in _MARKERS or _KNOWN.get(word) == "silence"


def _length(token: str) -> int:
    """Its letters, without diacritics. A known phone counts as one, and an ideograph as three."""
    symbol = token.lower().rstrip("012")
    if symbol in _KNOWN:
        return 1
    letters = [c for c in token if unicodedata.category(c) in ("Ll", "Lu", "Lo")]
    return sum(3 if "\u4e00" <= letter <= "\u9fff" else 1 for letter in letters)
