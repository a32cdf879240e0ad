"""The record of a split: each utterance's name and content, by which it is found again.

A content is two digests with a colon between them. The first is that of the recording, and stays
the same in a copy, under another name, and under any settings. The second covers what belongs to
it, such as its articulography.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.folders import digest, file_digest  # noqa: F401
from hybrid_ssm.errors import InputError

Entry = Sequence[str]  # a name and a content
Record = Mapping[str, Sequence[Entry]]  # by split


def entries(items: Sequence[Item]) -> list[Entry]:
    """The name and content of each utterance. One that no file gave is known by its features."""
    return [
        [
            str(item.get("name", "")),
            item.get("content") or digest(np.asarray(item["features"], float).tobytes()) + ":",
        ]
        for item in items
    ]


def recording(content: str) -> str:
    """The part of a content that tells which recording it is."""
    return content.partition(":")[0]


def find_again(record: Record, found: Sequence[Entry]) -> dict[str, list[int | None]]:
    """For each entry of a record, its index in ``found``, or None. No index is given twice.

    A recording is followed to a new name, and a name is followed to new content.
    """
    wanted = [entry for each in record.values() for entry in each]
    places: list[int | None] = [None] * len(wanted)
    for key in (lambda e: (e[0], recording(e[1])), lambda e: recording(e[1]), lambda e: e[0]):
        taken, free = set(places), defaultdict(list)
        for index, entry in enumerate(found):
            if index not in taken:
                free[key(entry)].append(index)
        for place, entry in enumerate(wanted):
            if places[place] is None and key(entry) and free[key(entry)]:
                places[place] = free[key(entry)].pop(0)
    in_order = iter(places)
    return {split: [next(in_order) for _ in each] for split, each in record.items()}


def require_same_corpus(record: Record, found: Sequence[Entry]) -> None:
    """Refuse a corpus that has neither most of a record's recordings nor most of its test."""
    present = {recording(content) for _, content in found}
    for part in ([entry for each in record.values() for entry in each], record["test"]):
        if part and 2 * sum(recording(content) in present for _, content in part) > len(part):
            return
    raise InputError("not the corpus that the checkpoint knew")
