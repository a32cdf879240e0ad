"""What a user has to be told of a split: how it was made, and why its scores may mislead."""

from collections.abc import Collection, Iterator, Mapping

from hybrid_ssm.data.folders import listing
from hybrid_ssm.data.groups import GROUPS, groups_of
from hybrid_ssm.data.record import Record, find_again, recording
from hybrid_ssm.data.splits import Selection

_SPLITS = {"train": "training", "val": "validation", "test": "test"}


def sizes(record: Record) -> str:
    """The number of utterances in each split."""
    return ", ".join(f"{split}: {len(each)}" for split, each in record.items()) + " utterances"


def drawn_split(
    record: Record, group: str, val: Selection, test: Selection, sides: Mapping[str, str]
) -> Iterator[str]:
    """The sizes of a split that these settings gave, its grouping, and what it holds out.

    ``sides`` has the splits that recordings were in for the checkpoint that training starts from.
    """
    yield sizes(record)
    grouped = f"grouped by {GROUPS.get(group, f'what {group} matches')}"
    if val is None or test is None:
        yield f"  {grouped}"
    stayed = [sides.get(recording(c)) == split for split, each in record.items() for _, c in each]
    if any(stayed):
        yield f"  {sum(stayed)} utterances are where the checkpoint of --init had them"
    yield from _held_out(record)
    if test or any(stayed):  # neither takes notice of groups
        train, tested = ([name for name, _ in record[split]] for split in ("train", "test"))
        groups = groups_of([*train, *tested], group)
        trained = set(groups[: len(train)])
        if shared := sum(each in trained for each in groups[len(train) :]):
            yield f"  {grouped}, {shared} test utterances share a group with training"


def followed_split(record: Record, added: bool) -> Iterator[str]:
    """The same for a checkpoint's split, in a corpus to which files may have been ``added``."""
    yield sizes(record)
    yield "  divided as the checkpoint has it" + "; to learn from new files, use --init" * added
    yield from _held_out(record)


def differences(record: Record, found: Record, splits: Collection[str]) -> Iterator[str]:
    """A line for the recorded files of each split that are missing, and for those that changed."""
    present = [entry for each in found.values() for entry in each]
    places = find_again(record, present)
    for split in splits:
        pairs = list(zip(record[split], places[split], strict=True))
        missing = [name for (name, _), at in pairs if at is None]
        changed = [name for (name, was), at in pairs if at is not None and present[at][1] != was]
        for names, state in ((missing, "missing"), (changed, "changed since training")):
            if names:
                count = f"{len(names)} of the {len(pairs)} {_SPLITS[split]} utterances"
                yield f"{count} {state}: {listing(names, 100 if split == 'test' else 8)}"


def among(record: Record, split: str, recordings: Collection[str]) -> list[str]:
    """The names of a split's utterances that are among these recordings, under whatever name."""
    known = set(recordings)
    return [name for name, content in record[split] if recording(content) in known]


def _held_out(record: Record) -> Iterator[str]:
    for split in ("val", "test"):
        if names := [name for name, _ in record[split]]:
            yield f"  held out for {_SPLITS[split]}: {listing(names)}"
