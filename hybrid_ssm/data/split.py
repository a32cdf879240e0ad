"""A split: which recordings are on which side, and what the model has learned from before."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.folders import digest, listing
from hybrid_ssm.seeds import seed_of

SIDES = {"train": "training", "val": "validation", "test": "test"}


class Entry(NamedTuple):
    """An utterance, as it is found again.

    Its ``content`` is two digests with a colon between them. The first is that of the recording,
    and stays the same in a copy, under another name, and under any settings. The second covers
    what belongs to it, such as its articulography.
    """

    name: str | int  # a checkpoint has only its hash
    content: str

    @property
    def recording(self) -> str:
        """The part of the content that tells which recording it is."""
        return self.content.partition(":")[0]

    @property
    def key(self) -> int:
        """The hash of the name."""
        return self.name if isinstance(self.name, int) else seed_of(self.name)


def entries(items: Sequence[Item]) -> tuple[Entry, ...]:
    """The name and content of each utterance. One that no file gave is known by its features."""
    return tuple(
        Entry(
            str(item.get("name", "")),
            item.get("content") or digest(np.asarray(item["features"], float).tobytes()) + ":",
        )
        for item in items
    )


@dataclass(frozen=True)
class Split:
    """The utterances on each of the `SIDES`, and the reasons to doubt the test."""

    sides: Mapping[str, tuple[Entry, ...]] = field(default_factory=dict)
    fingerprint: str | None = None  # of the corpus's stems; generated data have none
    trained: frozenset[str] = frozenset()  # the recordings that earlier runs learned from
    validated: frozenset[str] = frozenset()
    complete: bool = True  # whether every earlier run is known
    notes: tuple[str, ...] = ()  # how the corpus differs from what the last of them knew

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        sides, earlier = stored.get("splits", {}), stored.get("earlier", {})
        return cls(
            {side: tuple(Entry(*entry) for entry in each) for side, each in sides.items()},
            stored.get("fingerprint"),
            frozenset(earlier.get("trained", ())),
            frozenset(earlier.get("validated", ())),
            earlier.get("complete", True),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for a checkpoint."""
        return {
            "splits": {side: list(map(list, each)) for side, each in self.sides.items()},
            "fingerprint": self.fingerprint,
            "earlier": {
                "trained": sorted(self.trained - self.recordings("train")),
                "validated": sorted(self.validated - self.recordings("val")),
                "complete": self.complete,
            },
        }

    def on(self, *sides: str) -> list[Entry]:
        """The utterances of these sides, or of all."""
        return [entry for side in sides or self.sides for entry in self.sides.get(side, ())]

    def recordings(self, *sides: str) -> frozenset[str]:
        """The recordings of these sides, or of all."""
        return frozenset(entry.recording for entry in self.on(*sides))

    def after(self, earlier: "Split") -> Self:
        """This split, for a model that has been trained on an ``earlier`` one."""
        return replace(
            self,
            trained=self.trained | earlier.trained | earlier.recordings("train"),
            validated=self.validated | earlier.validated | earlier.recordings("val"),
            complete=earlier.complete,
            notes=earlier.notes,
        )

    def is_of(self, found: Sequence[Entry]) -> bool:
        """Whether a corpus has most of these recordings, or most of the test's."""
        present = {entry.recording for entry in found}
        parts = self.on(), self.on("test")
        return any(2 * sum(e.recording in present for e in part) > len(part) for part in parts)

    def find(self, found: Sequence[Entry]) -> dict[str, list[int | None]]:
        """For each utterance, its index in ``found``, or None. No index is given twice.

        A recording is followed to a new name, and a name is followed to new content.
        """
        wanted = self.on()
        places: list[int | None] = [None] * len(wanted)
        for key in (lambda e: (e.key, e.recording), lambda e: e.recording, lambda e: e.key):
            taken, free = set(places), defaultdict(list)
            for index, entry in enumerate(found):
                if index not in taken:
                    free[key(entry)].append(index)
            for place, entry in enumerate(wanted):
                if places[place] is None and key(entry) and free[key(entry)]:
                    places[place] = free[key(entry)].pop(0)
        in_order = iter(places)
        return {side: [next(in_order) for _ in each] for side, each in self.sides.items()}

    def known_sides(self, found: Sequence[Entry]) -> dict[int, str]:
        """By index, the side that a recording has had. All that was ever trained on is ``train``.

        A corpus of only held-out recordings, such as a speaker's, counts as new.
        """
        sides = {e.recording: side for side in reversed(SIDES) for e in self.on(side)}
        sides |= dict.fromkeys(self.trained, "train")
        known = {i: sides[e.recording] for i, e in enumerate(found) if e.recording in sides}
        return known if "train" in known.values() else {}

    def differences(self, found: Sequence[Entry], sides: Collection[str]) -> Iterator[str]:
        """A line for the utterances of each side that are missing, and for those that changed."""
        places = self.find(found)
        for side in sides:
            pairs = list(zip(self.sides[side], places[side], strict=True))
            missing = [was for was, at in pairs if at is None]
            changed = [
                found[at]
                for was, at in pairs
                if at is not None and found[at].content != was.content
            ]
            for each, state in ((missing, "missing"), (changed, "changed since training")):
                if each:
                    line = f"{len(each)} of the {len(pairs)} {SIDES[side]} utterances {state}"
                    names = named(each, 100 if side == "test" else 8)
                    yield f"{line}: {names}" if names else line

    def trained_on(self) -> list[Entry]:
        """The test utterances that the model has been trained on, under whatever name."""
        trained = self.trained | self.recordings("train")
        return [entry for entry in self.on("test") if entry.recording in trained]

    def cautions(self) -> Iterator[str]:
        """A line for each reason not to take the test scores at face value."""
        yield from self.notes
        test, seen = self.on("test"), self.validated - self.trained | self.recordings("val")
        validated = [entry for entry in test if entry.recording in seen]
        for verb, each in (("trained", self.trained_on()), ("validated", validated)):
            if each:
                yield (
                    f"the model was {verb} on {len(each)} of these {len(test)} test utterances, "
                    f"so the scores flatter it: {named(each)}"
                )
        if test and not self.complete:
            yield (
                "the model comes from a checkpoint that has no record of its split, so these test "
                "utterances may include some that it was trained on"
            )


def named(utterances: Sequence[Entry], most: int = 8) -> str:
    """A `listing` of those whose names are known."""
    return listing([entry.name for entry in utterances if isinstance(entry.name, str)], most)
