"""What a model has learned from in all its trainings, and so what cannot test it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from hybrid_ssm.data.audit import among, listing
from hybrid_ssm.data.record import Record, recording


@dataclass(frozen=True)
class History:
    """The recordings, by content, of the checkpoints that a model comes from.

    It is not ``complete`` if one of them is older than such records. ``notes`` tell how the corpus
    differs from what they knew.
    """

    trained: frozenset[str] = frozenset()
    validated: frozenset[str] = frozenset()
    complete: bool = True
    notes: tuple[str, ...] = ()

    def after(self, identity: Mapping[str, Any]) -> Self:
        """With the training of a checkpoint added, given its `DataModule.identity`."""
        record, earlier = identity.get("splits"), identity.get("earlier", {})
        known = bool(record) or not identity.get("root")
        return replace(
            self,
            trained=self.trained.union(earlier.get("trained", ()), _of(record, "train")),
            validated=self.validated.union(earlier.get("validated", ()), _of(record, "val")),
            complete=self.complete and known and earlier.get("complete", True),
        )

    def noting(self, *lines: str) -> Self:
        """With more notes."""
        return replace(self, notes=(*self.notes, *lines))

    def beyond(self, record: Record) -> dict[str, Any]:
        """What a checkpoint has to keep besides its own record."""
        return {
            "trained": sorted(self.trained - _of(record, "train")),
            "validated": sorted(self.validated - _of(record, "val")),
            "complete": self.complete,
        }

    def trained_on(self, record: Record) -> list[str]:
        """The names of the test utterances that the model has been trained on."""
        return among(record, "test", self.trained | _of(record, "train"))

    def cautions(self, record: Record) -> Iterator[str]:
        """A line for each reason not to take the test scores at face value."""
        yield from self.notes
        trained, total = self.trained_on(record), len(record["test"])
        validated = among(record, "test", self.validated - self.trained | _of(record, "val"))
        for verb, names in (("trained", trained), ("validated", validated)):
            if names:
                yield (
                    f"the model was {verb} on {len(names)} of these {total} test utterances, "
                    f"so the scores flatter it: {listing(names)}"
                )
        if total and not self.complete:
            yield (
                "the model comes from a checkpoint that has no record of its split, so these test "
                "utterances may include some that it was trained on"
            )


def _of(record: Record | None, split: str) -> set[str]:
    return {recording(content) for _, content in (record or {}).get(split, ())}
