"""Dividing utterances into training, validation and test."""

import glob
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from hybrid_ssm.errors import InputError

# A pattern such as "*1[3-6]" for the file stem, or for the path under the root if it has a slash
# ("./a1" is a file in the root itself); a list of patterns; or None, for a share of the texts.
Selection = str | list[str] | None


def divide(
    names: Sequence[str], test: Selection, val: Selection, share: float, scoring: bool = False
) -> dict[str, list[int]]:
    """The indices into ``names`` of ``train``, ``val`` and ``test``.

    A split without patterns gets ``share`` of the texts, and one with an empty list gets nothing.
    When only ``scoring``, all that is selected is for the test, and by default that is everything.
    """
    rest = list(range(len(names)))
    if scoring:
        return {"train": [], "val": [], "test": _select("test", names, rest, test or "*", share)}
    splits = {}
    # Patterns choose first, so that a share never takes what they name.
    for split, selection in sorted({"test": test, "val": val}.items(), key=lambda s: s[1] is None):
        splits[split] = _select(split, names, rest, selection, share)
        rest = sorted(set(rest) - set(splits[split]))
    if not rest:
        raise InputError("data.test and data.val leave no utterance to train on")
    return {"train": rest, **splits}


def text_of(name: str) -> str:
    """What an utterance says, as far as its name tells: the number that ends its stem."""
    number = re.search(r"\d+$", name)
    return f"{int(number[0]):09}" if number else name


def deal_folds(names: Sequence[str], folds: int, group: str) -> list[list[str]]:
    """Deal whole groups of ``names`` out to the folds, in turn.

    ``group`` is ``text``, ``utterance``, or a regular expression to search each name for: what it
    matches, or else its first parenthesis, is the group.
    """
    groups = [_group_of(name, group) for name in names]
    order = {each: index for index, each in enumerate(sorted(set(groups)))}
    if not 2 <= folds <= len(order):
        raise InputError(
            f"--folds: expected 2 or more, and no more than the {len(order)} group(s) "
            f"that --group {group} gives; got {folds}"
        )
    return [
        [name for name, each in zip(names, groups, strict=True) if order[each] % folds == fold]
        for fold in range(folds)
    ]


def exactly(names: Sequence[str]) -> list[str]:
    """The patterns that select these utterances and no others."""
    return [f"./{glob.escape(name)}" for name in names]


def _group_of(name: str, group: str) -> str:
    if group in ("text", "utterance"):
        return text_of(name) if group == "text" else name
    try:
        match = re.search(group, name)
    except re.error as error:
        raise InputError(f"--group: {group!r} is not a regular expression ({error})") from None
    if not match:
        raise InputError(
            f"--group: {group!r} is not text or utterance, and is not found in {name!r}"
        )
    return match[min(1, match.re.groups)] or ""


def _matches(name: str, pattern: str) -> bool:
    whole = "/" in pattern
    return fnmatchcase(name if whole else name.rpartition("/")[2], pattern.removeprefix("./"))


def _select(
    split: str, names: Sequence[str], among: list[int], selection: Selection, share: float
) -> list[int]:
    if selection is None:
        # Whole texts are held out: a model scores far too well on a text that it has heard.
        texts = sorted({text_of(names[index]) for index in among})
        count = max(1, round(share * len(texts))) if len(texts) > 2 and share else 0
        held = {texts[int((i + 0.5) * len(texts) / count)] for i in range(count)}
        return [index for index in among if text_of(names[index]) in held]
    patterns = [selection] if isinstance(selection, str) else selection
    chosen = [index for index in among if any(_matches(names[index], p) for p in patterns)]
    if patterns and not chosen:
        example = PurePosixPath(names[0]).name
        raise InputError(
            f"data.{split}: {selection!r} matches no free stem; they look like {example!r}"
        )
    return chosen
