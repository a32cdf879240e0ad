"""Dividing utterances into training, validation and test, and into folds."""

import glob
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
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
    group: str = "text",
    known: Mapping[int, str] | None = None,
) -> dict[str, list[int]]:
    """The indices into ``names`` of ``train``, ``val`` and ``test``.

    A split without patterns gets ``share`` of the groups (see `groups_of`), and one with an empty
    list gets nothing. When only ``scoring``, all that is selected is for the test, and by default
    that is everything. ``known`` gives the split that some indices have been in: a share leaves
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
            kept = _extend(split, groups, rest, share, known) if known and share else []
            splits[split] = kept or _hold_out(groups, rest, share)
        else:
            splits[split] = _select(split, names, rest, selection)
        rest = sorted(set(rest) - set(splits[split]))
    if not rest:
        raise InputError("data.test and data.val leave no utterance to train on")
    return {"train": rest, **splits}


def widen_validation(
    splits: dict[str, list[int]],
    groups: Sequence[str],
    folds: int,
    share: float,
    heard: Collection[int],
) -> dict[str, list[int]]:
    """For cross-fitting: ``share`` of the training and validation groups in each of the folds.

    The ensemble may start from one that has ``heard`` some utterances. Their groups would flatter
    it, so the folds are made of the others. If there are none, they come out as its own did.
    """
    rest = sorted(splits["train"] + splits["val"])
    free = sorted({groups[index] for index in rest})
    count = min(len(free) - 1, folds * max(1, round(share * len(free))))
    free = sorted(set(free) - {groups[index] for index in heard}) or free
    held = _evenly(free, min(count, len(free)))
    return splits | {
        "train": [index for index in rest if groups[index] not in held],
        "val": [index for index in rest if groups[index] in held],
    }


def deal(groups: Sequence[str], folds: int) -> list[int]:
    """The fold of each, counted from 0: whole groups are dealt out in turn."""
    order = {group: place for place, group in enumerate(sorted(set(groups)))}
    return [order[group] % folds for group in groups]


def deal_folds(names: Sequence[str], folds: int, group: str) -> list[list[str]]:
    """The names in each fold of a cross-validation."""
    groups = groups_of(names, group)
    if not 2 <= folds <= len(set(groups)):
        raise InputError(
            f"--folds: expected 2 or more, and no more than the {len(set(groups))} group(s) "
            f"that --group {group} gives; got {folds}"
        )
    dealt = list(zip(names, deal(groups, folds), strict=True))
    return [[name for name, each in dealt if each == fold] for fold in range(folds)]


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
    held = _evenly(free, count)
    return [index for index in among if groups[index] in held]


def _evenly(groups: list[str], count: int) -> set[str]:
    return {groups[int((i + 0.5) * len(groups) / count)] for i in range(count)}


def _extend(
    split: str, groups: list[str], among: list[int], share: float, known: Mapping[int, str]
) -> list[int]:
    """What a split had, with what is new in its groups, and its share of the new groups."""
    sides = defaultdict(set)
    for index, side in known.items():
        sides[groups[index]].add(side)
    kept = [i for i in among if known.get(i) == split or sides[groups[i]] == {split}]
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
