"""Cross-fitting: the validation texts are trained on too, by all members of an ensemble but one."""

from collections.abc import Collection, Sequence


def widen_validation(
    splits: dict[str, list[int]],
    groups: Sequence[str],
    folds: int,
    share: float,
    heard: Collection[int] = (),
) -> dict[str, list[int]]:
    """The ``splits`` with ``share`` of the training and validation groups in each of the folds.

    The ensemble may start from one that has ``heard`` some utterances. Their groups would flatter
    it, so the folds are made of the others. If there are none, they come out as its own did.
    """
    if not splits["val"]:
        return splits
    rest = sorted(splits["train"] + splits["val"])
    free = sorted({groups[index] for index in rest})
    count = min(len(free) - 1, folds * max(1, round(share * len(free))))
    free = sorted(set(free) - {groups[index] for index in heard}) or free
    count = min(count, len(free))
    held = {free[int((i + 0.5) * len(free) / count)] for i in range(count)}
    return splits | {
        "train": [index for index in rest if groups[index] not in held],
        "val": [index for index in rest if groups[index] in held],
    }


def deal(groups: dict[str, str], folds: int) -> dict[str, int]:
    """From each name's group to its fold, counted from 0."""
    order = {group: place for place, group in enumerate(sorted(set(groups.values())))}
    return {name: order[group] % folds for name, group in groups.items()}
