"""Dividing utterances into training, validation and test."""

import glob
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from hybrid_ssm.data.folders import Selection
from hybrid_ssm.data.groups import groups_of
from hybrid_ssm.errors import InputError


def divide(
    names: Sequence[str],
    test: Selection,
    val: Selection,
    share: float,
    scoring: bool = False,
    group: str = "number",
    settled: Mapping[int, str] | None = None,
) -> dict[str, list[int]]:
    """The indices into ``names`` of ``train``, ``val`` and ``test``.

    A split without patterns gets ``share`` of the groups (see `groups_of`), and one with an empty
    list gets nothing. When only ``scoring``, all that is selected is for the test, and by default
    that is everything. ``settled`` gives the split that some indices have been in: a share leaves
    them there, unless it would be empty.
    """
    rest = list(range(len(names)))
    if scoring:
        return {"train": [], "val": [], "test": _select("test", names, rest, test or "*")}
    splits = {}
    # Patterns choose first, so that a share never takes what they name.
    for split, selection in sorted({"test": test, "val": val}.items(), key=lambda s: s[1] is None):
        if selection is None:
            groups = groups_of(names, group)
            kept = _extend(split, groups, rest, share, settled) if settled and share else []
            splits[split] = kept or _hold_out(groups, rest, share)
        else:
            splits[split] = _select(split, names, rest, selection)
        rest = sorted(set(rest) - set(splits[split]))
    if not rest:
        raise InputError("data.test and data.val leave no utterance to train on")
    return {"train": rest, **splits}


def deal_folds(names: Sequence[str], folds: int, group: str) -> list[list[str]]:
    """Deal whole groups of ``names`` out to the folds, in turn."""
    groups = groups_of(names, group)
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


def _matches(name: str, pattern: str) -> bool:
    whole = "/" in pattern
    return fnmatchcase(name if whole else name.rpartition("/")[2], pattern.removeprefix("./"))


def _hold_out(groups: list[str], among: list[int], share: float) -> list[int]:
    """Whole groups, since a model scores far too well on a text that it has heard."""
    free = sorted({groups[index] for index in among})
    count = max(1, round(share * len(free))) if len(free) > 2 and share else 0
    held = {free[int((i + 0.5) * len(free) / count)] for i in range(count)}
    return [index for index in among if groups[index] in held]


def _extend(
    split: str, groups: list[str], among: list[int], share: float, settled: Mapping[int, str]
) -> list[int]:
    """What a split had, with what is new in its groups, and its share of the new groups."""
    sides = defaultdict(set)
    for index, side in settled.items():
        sides[groups[index]].add(side)
    kept = [i for i in among if settled.get(i) == split or sides[groups[i]] == {split}]
    return sorted(kept + _hold_out(groups, [i for i in among if not sides[groups[i]]], share))


def _select(
    split: str, names: Sequence[str], among: list[int], selection: str | list[str]
) -> list[int]:
    patterns = [selection] if isinstance(selection, str) else selection
    chosen = [index for index in among if any(_matches(names[index], p) for p in patterns)]
    if patterns and not chosen:
        example = PurePosixPath(names[0]).name
        raise InputError(
            f"data.{split}: {selection!r} matches no free stem; they look like {example!r}"
        )
    return chosen
