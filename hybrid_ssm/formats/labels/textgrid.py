"""Praat's TextGrid files, long and short."""

import re
from collections.abc import Iterator

from hybrid_ssm.errors import InputError

Interval = tuple[float, float, str]

# Praat reads quoted strings and free-standing numbers, and skips all else. So both forms are one.
_TOKEN = re.compile(
    r'"((?:[^"]|"")*+)"|!.*|(?<![^\s=])([-+]?[\d.,]++(?:e[-+]?\d+)?)(?!\S)',
    re.IGNORECASE | re.ASCII,
)
_PHONE_TIER = re.compile(r"(?i)(.*[-_ ])?(phon(e|em|eme|etic)?s?|segments?|mau|lab(els?)?)")


def is_textgrid(text: str) -> bool:
    """Whether this starts like a text file of Praat's."""
    return "ootextfile" in text[:400].lower()


def parse_textgrid(text: str) -> list[tuple[str, list[Interval]]]:
    """The name and the intervals of each interval tier."""
    tokens, tiers = _tokens(text[text.lower().index("ootextfile") :].partition("\n")[2]), []
    try:
        if _string(tokens).lower() != "textgrid":
            raise InputError("a Praat file, but not a TextGrid")
        *_, count = (_number(tokens) for _ in range(3))
        for _ in range(int(count)):
            kind, name = _string(tokens).lower(), _string(tokens)
            *_, size = (_number(tokens) for _ in range(3))
            if kind == "intervaltier":
                spans = [
                    (_number(tokens), _number(tokens), _string(tokens)) for _ in range(int(size))
                ]
                tiers.append((name, spans))
            else:
                for _ in range(int(size)):
                    _number(tokens), _string(tokens)
        if next(tokens, None) is not None:
            raise TypeError
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError("a truncated or damaged TextGrid") from None
    return tiers


def phone_tier(tiers: list[tuple[str, list[Interval]]]) -> list[Interval]:
    """The only tier, or the one that is named for phones."""
    chosen = tiers if len(tiers) == 1 else [t for t in tiers if _PHONE_TIER.fullmatch(t[0][-60:])]
    if len(chosen) != 1:
        names = ", ".join(repr(name) for name, _ in tiers) or "none"
        raise InputError(f"exactly one interval tier must be called 'phones'; it has {names}")
    return chosen[0][1]


def _tokens(text: str) -> Iterator[str | float]:
    for match in _TOKEN.finditer(text):
        if match[1] is not None:
            yield match[1].replace('""', '"').strip()
        elif match[2]:
            yield float(match[2].replace(",", "."))


def _string(tokens: Iterator[str | float]) -> str:
    if not isinstance(token := next(tokens, None), str):
        raise TypeError
    return token


def _number(tokens: Iterator[str | float]) -> float:
    if not isinstance(token := next(tokens, None), float):
        raise TypeError
    return token
