"""What every datamodule shares: three splits of utterances, served as padded batches."""

import copy
import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from hybrid_ssm.data.batches import Batch, Batches, Item, Shard, collate
from hybrid_ssm.data.dividing import divide
from hybrid_ssm.data.folders import Selection, file_digest, fingerprint
from hybrid_ssm.data.groups import GROUPS, groups_of
from hybrid_ssm.data.split import SIDES, Entry, Split, entries, named
from hybrid_ssm.errors import InputError
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import construct, record_settings, require

Identity = Mapping[str, Any]  # what `DataModule.identity` gave a checkpoint

# Settings that can change without calling for a new split.
_BESIDE_THE_SPLIT = "root", "exclude", "download", "download_url", "batch_size", "num_workers"


class DataModule(LightningDataModule):
    """A corpus. A subclass gives `split`.

    Its constructor lists every setting and reads no file.
    """

    name = ""  # in the keys of its cached features, and of a system's ``data_defaults``
    shuffle = False  # an order of training batches that changes with the epoch
    _given: dict[str, Any]  # the arguments that its constructor was called with

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        self = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        self._given = dict(zip(names, arguments, strict=False)) | named
        return self

    def __init__(
        self,
        batch_size: int = 16,
        num_workers: int = 0,
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.1,
        group: str = "text",
    ) -> None:
        super().__init__()
        require(batch_size >= 1, "batch_size", "1 or more", batch_size)
        require(num_workers >= 0, "num_workers", "0 or more", num_workers)
        require(0 <= held_out < 0.5, "held_out", "a share below 0.5", held_out)
        self.settings = record_settings(self)
        self.batch_size, self.num_workers = batch_size, num_workers
        self.test, self.val, self.held_out, self.group = test, val, held_out, group
        self.trained_on: Any = None  # when a checkpoint is only scored, its description
        self.earlier = Split()  # that of the checkpoint that is started from, resumed or scored
        self.followed = False  # whether that split overrides the settings
        self._extended = False  # whether its recordings keep their sides in a new one
        self._met: Identity | None = None

    def split(self) -> dict[str, Sequence[Item]]:
        """Check the corpus and divide it into ``train``, ``val`` and ``test``.

        With ``trained_on``, ``test`` alone needs utterances.
        """
        raise NotImplementedError

    def describe(self) -> Mapping[str, Any]:
        """What a system must know of the data to build itself and to stand alone: plain values."""
        return {}

    def take_defaults(self, defaults: Mapping[str, Any]) -> None:
        """Take a system's choice for each setting that the constructor was not given."""
        free = inspect.signature(self.__init__).parameters.keys() - self._given.keys()  # type: ignore[misc]
        chosen = {name: value for name, value in defaults.items() if name in free}
        if (
            free
            and (fresh := construct(type(self), chosen | self._given)).settings != self.settings
        ):
            self.__dict__ = vars(fresh) | {"trainer": self.trainer, "_given": self._given}

    # Drawing the split

    def divide(self, items: Sequence[Item], **instead: Any) -> dict[str, list[int]]:
        """For `split`: the indices into ``items`` of ``train``, ``val`` and ``test``.

        ``instead`` may hold a ``test``, ``val`` or ``share`` to use in place of the settings.
        """
        if self.followed:
            if not self.earlier.is_of(found := entries(items)):
                raise InputError("not the corpus that the checkpoint knew")
            places = self.earlier.find(found)
            return {side: [i for i in each if i is not None] for side, each in places.items()}
        rules: dict[str, Any] = {"test": self.test, "val": self.val, "share": self.held_out}
        rules |= {"scoring": bool(self.trained_on), "known": self.known_sides(items)}
        return divide([item["name"] for item in items], **rules | instead, group=self.group)

    def known_sides(self, items: Sequence[Item]) -> dict[int, str]:
        """For `split`: by index, the side that an utterance keeps from an earlier training."""
        return self.earlier.known_sides(entries(items)) if self._extended else {}

    def wants(self, name: str, path: Path) -> bool:
        """For `split`: whether to read a recording, which a followed split may not know."""
        return not self.followed or seed_of(name) in self._marks or file_digest(path) in self._marks

    @cached_property
    def _marks(self) -> set[int | str]:
        return {mark for entry in self.earlier.on() for mark in (entry.key, entry.recording)}

    @cached_property
    def splits(self) -> dict[str, Sequence[Item]]:
        """The result of `split`, in the order ``train``, ``val``, ``test``."""
        splits = {"train": [], "val": [], "test": [], **self.split()}
        if not self.followed:
            return splits
        # However `split` divides, the utterances go to the sides that the checkpoint recorded.
        items = [item for each in splits.values() for item in each]
        return {side: [items[i] for i in each] for side, each in self.divide(items).items()}

    @cached_property
    def _drawn(self) -> Split:
        sides = {side: entries(items) for side, items in self.splits.items()}
        root = self.settings.get("root")
        return Split(sides, root and fingerprint(Path(root)))

    @property
    def record(self) -> Split:
        """The split, with what the model has learned from before."""
        return self._drawn.after(self.earlier)

    def identity(self) -> dict[str, Any]:
        """What it takes to find these data and their split again, in plain values."""
        record, settings = self.record, dict(self.settings)
        if len(served := self.served("train")) > len(self.splits["train"]):  # as in cross-fitting
            record = replace(
                record, trained=record.trained | {e.recording for e in entries(served)}
            )
        if settings.get("root"):
            settings["root"] = str(Path(settings["root"]).resolve())
        return {"settings": settings, "selection": self._selection()} | record.to_dict()

    def summary(self) -> list[str]:
        """Lines that say how the corpus was divided, and what was held out."""
        sizes = ", ".join(f"{side}: {len(items)}" for side, items in self.splits.items())
        divided = self.settings.get("root") and "group" in self.settings
        return [f"{sizes} utterances", *(f"  {x}" for x in (self._reasons() if divided else ()))]

    def _reasons(self) -> Iterator[str]:
        record, grouped = self.record, GROUPS.get(self.group, f"what {self.group} matches")
        known = self.known_sides([item for each in self.splits.values() for item in each])
        sides = [side for side, each in self.splits.items() for _ in each]
        if self.followed:
            added = record.fingerprint != self.earlier.fingerprint
            yield (
                "divided as the checkpoint has it" + "; to learn from new files, use --init" * added
            )
        elif self.val is None or self.test is None:
            yield f"grouped by {grouped}"
        if stayed := sum(sides[index] == side for index, side in known.items()):
            yield f"{stayed} utterances are where the checkpoint of --init had them"
        for side in ("val", "test"):
            if record.on(side):
                yield f"held out for {SIDES[side]}: {named(record.on(side))}"
        if (self.test and not self.followed) or stayed:  # neither takes notice of groups
            groups = groups_of(
                [str(entry.name) for entry in record.on("train", "test")], self.group
            )
            trained = set(groups[: len(record.on("train"))])
            if shared := sum(each in trained for each in groups[len(record.on("train")) :]):
                yield f"grouped by {grouped}, {shared} test utterances share a group with training"

    def cautions(self) -> tuple[list[str], float]:
        """The reasons to doubt the test scores, and the share of the test that was trained on."""
        record = self.record
        return list(record.cautions()), len(record.trained_on()) / (len(record.on("test")) or 1)

    # Meeting a checkpoint

    def start_from(self, identity: Identity) -> None:
        """Draw a split in which the recordings that a checkpoint knew keep their sides."""
        if identity != self._met:
            self._meet(identity)
            self._extended = True

    def resume(self, identity: Identity) -> None:
        """Restore a checkpoint's split, unless the corpus or the settings are others."""
        if identity == self._met and not self._extended:
            return
        same_settings = self._has_settings_of(identity)
        if same_settings and self._restore(identity, SIDES):
            return
        self._meet(identity)
        if not self.earlier.sides and same_settings and self._has_stems_of(identity):
            self.earlier = Split()  # the same rules and stems give the same split
        elif self.settings.get("root") and not self.validates_as(identity, SIDES):
            cause = "corpus differs" if same_settings else "settings of the data differ"
            self._note(f"the {cause} from the checkpoint's, so the split is drawn anew")

    def score(self, identity: Identity, description: Any, selected: bool) -> str:
        """Choose what to test a checkpoint on, and say in words where that comes from.

        It is what ``data.test`` has ``selected``; or the checkpoint's own test, if this is its
        corpus; or else all of the corpus.
        """
        own, other = "the corpus it was trained on", "another corpus than it was trained on"
        root, recorded = self.settings.get("root"), identity.get("splits")
        in_place = not root or str(Path(root).resolve()) == identity["settings"].get("root")
        if not selected and not (root and recorded) and (in_place or self._has_stems_of(identity)):
            self.resume(identity)  # only the settings can give this split again
            return own if self._has_settings_of(identity) else other
        self.trained_on = description
        if not selected and self._restore(identity, ["test"]):
            if not self._has_settings_of(identity, ["held_out", "group"]):
                self._note("the recorded test is scored: data.held_out and data.group do not apply")
            unscored = "; files added since are scored only with --data.test"
            return own + unscored * (not self._has_stems_of(identity))
        self.test = self.test if selected else None
        self._meet(identity)
        test, known = self.record.on("test"), self.earlier.recordings()
        familiar = 2 * sum(e.recording in known for e in test) > len(test) if known else in_place
        return own if selected and familiar else other

    def validates_as(self, identity: Identity, sides: Collection[str] = ("val",)) -> bool:
        """Whether a checkpoint's scores of these ``sides`` can be compared with those to come."""
        if not (then := Split.from_dict(identity)).sides:
            return self._has_settings_of(identity) and self._has_stems_of(identity)
        return all(_contents(then.on(side)) == _contents(self._drawn.on(side)) for side in sides)

    def _restore(self, identity: Identity, sides: Collection[str]) -> bool:
        """Follow a recorded split if this is its corpus, and note which files differ."""
        if not identity.get("splits"):
            return False
        trial = copy.copy(self)
        trial._meet(identity, keep="splits" in vars(self) and self.validates_as(identity, SIDES))
        trial.followed = True
        try:
            trial._note(*trial.earlier.differences(trial.record.on(), sides))
        except InputError:  # a fault of the corpus itself will show again, with any others
            return False
        self.__dict__ = vars(trial)
        return True

    def _meet(self, identity: Identity, keep: bool = False) -> None:
        """Take note of a checkpoint, and drop what is known of the corpus, or ``keep`` it."""
        self._met, self.earlier = identity, Split.from_dict(identity)
        self.followed = self._extended = False
        for name in list(vars(self)) if not keep else ():
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _note(self, *lines: str) -> None:
        self.earlier = replace(self.earlier, notes=(*self.earlier.notes, *lines))

    def _selection(self) -> int:
        """The hash of the patterns, which a checkpoint does not hold since they may be names."""
        return seed_of(repr([self.settings.get("test"), self.settings.get("val")]))

    def _has_settings_of(self, identity: Identity, names: Collection[str] = ()) -> bool:
        """Whether these settings, or all that a split can depend on, are the checkpoint's."""
        then, now = identity.get("settings") or {}, self.settings
        chosen = now.get("test") is not None or now.get("val") is not None
        if chosen and not names and self._selection() != identity.get("selection"):
            return False
        names = names or now.keys() - {*_BESIDE_THE_SPLIT, "test", "val", "ssl"}
        return all(then[name] == now[name] for name in names if name in then and name in now)

    def _has_stems_of(self, identity: Identity) -> bool:
        """Whether no file has come, gone or been renamed since a checkpoint was written."""
        root = self.settings.get("root")
        return not root or fingerprint(Path(root)) == identity.get("fingerprint")

    # Serving batches

    def setup(self, stage: str) -> None:
        if not self.trainer:  # or else the system has yet to give its defaults
            _ = self.splits

    def served(self, side: str) -> Sequence[Item]:
        """The utterances of a side's loader."""
        return self.splits[side]

    def sample(self, frames: int) -> list[Batch]:
        """About this many frames from all over the training split, the same in every process."""
        items, chosen = self.served("train"), {}
        # Multiples of the golden ratio spread evenly however few of them are taken.
        for index in sorted(range(len(items)), key=lambda i: i * 0.6180339887498949 % 1):
            chosen[index] = collate([items[index]])
            frames -= int(chosen[index]["lengths"])
            if frames <= 0:
                break
        return [chosen[index] for index in sorted(chosen)]

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader("val") if len(self.splits["val"]) else []

    def test_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader("test") if len(self.splits["test"]) else []

    def predict_dataloader(self) -> DataLoader | list[DataLoader]:
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        # Lightning's own would walk through every label, looking for tensors.
        return {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in batch.items()}

    def _loader(self, side: str) -> DataLoader:
        batches = Batches(self.served(side), self.batch_size)
        rank, world = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        shard = Shard(batches, rank, world, self.shuffle and side == "train")
        if self.trainer:  # a resumed run starts its first loader before it announces the epoch
            epochs: Any = self.trainer.fit_loop.epoch_progress.current
            shard.set_epoch(epochs.processed)
        # With a generator of its own, the loader leaves the system's random numbers alone.
        return DataLoader(
            batches,
            batch_size=None,
            sampler=shard,
            num_workers=self.num_workers,
            collate_fn=_unchanged,
            generator=torch.Generator(),
        )


def _contents(utterances: Sequence[Entry]) -> list[str]:
    return [entry.content for entry in utterances]


def _unchanged(batch: Any) -> Batch:
    """By default torch would walk through every label, looking for arrays."""
    return batch
