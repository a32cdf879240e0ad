"""What every datamodule shares: three splits of utterances, served as padded batches."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from hybrid_ssm.data import audit, rejoining
from hybrid_ssm.data.batches import Batch, Batches, Item, Shard, collate
from hybrid_ssm.data.folders import fingerprint
from hybrid_ssm.data.history import History
from hybrid_ssm.data.record import (
    Record,
    entries,
    file_digest,
    find_again,
    recording,
    require_same_corpus,
)
from hybrid_ssm.data.rejoining import Identity
from hybrid_ssm.data.splits import Selection, divide
from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import arguments_of, constructor_arguments, require


class DataModule(LightningDataModule):
    """A corpus. A subclass gives `split`.

    Its constructor lists every setting and reads no file.
    """

    name = ""  # in the keys of its cached features
    shuffle = False  # an order of training batches that changes with the epoch

    # The settings that `divide` goes by, where a subclass has them.
    test: Selection = None
    val: Selection = None
    held_out = 0.1
    group = "number"

    def __init__(self, batch_size: int = 16, num_workers: int = 0) -> None:
        super().__init__()
        require(batch_size >= 1, "batch_size", "1 or more", batch_size)
        require(num_workers >= 0, "num_workers", "0 or more", num_workers)
        self.save_hyperparameters(logger=False)
        self.hparams.update(given := constructor_arguments(self))
        self.settings = arguments_of(self, given)
        self.batch_size, self.num_workers = batch_size, num_workers
        self.trained_on: Any = None
        self.followed: Record | None = None  # a checkpoint's split, which overrides the settings
        self.history = History()
        self.rejoined: Identity | None = None  # that of the checkpoint being resumed or scored
        self.sides: dict[str, str] = {}  # by recording, its split in the checkpoint of --init

    def split(self) -> dict[str, Sequence[Item]]:
        """Check the corpus and divide it into ``train``, ``val`` and ``test``.

        When a checkpoint is only being scored, ``trained_on`` holds the description of its
        training data, and ``test`` alone needs utterances.
        """
        raise NotImplementedError

    def describe(self) -> Mapping[str, Any]:
        """What a system must know of the data to build itself and to stand alone: plain values."""
        return {}

    def divide(self, items: Sequence[Item], **instead: Any) -> dict[str, list[int]]:
        """For `split`: the indices into ``items`` of ``train``, ``val`` and ``test``.

        ``instead`` may hold a ``test``, ``val`` or ``share`` to use in place of the settings.
        """
        if self.followed:
            require_same_corpus(self.followed, found := entries(items))
            places = find_again(self.followed, found)
            return {split: [i for i in each if i is not None] for split, each in places.items()}
        rules: dict[str, Any] = {"test": self.test, "val": self.val, "share": self.held_out}
        names = [item["name"] for item in items]
        rules["settled"] = rejoining.settled(self.sides, entries(items)) if self.sides else None
        return divide(names, **rules | instead, scoring=bool(self.trained_on), group=self.group)

    def wants(self, name: str, path: Path) -> bool:
        """For `split`: whether to read a recording, which a followed split may not know."""
        if not self.followed:
            return True
        return name in self._known or file_digest(path) in self._known

    def follow(self, record: Record) -> bool:
        """Take the split that a checkpoint has recorded, if this is its corpus."""
        if "splits" in vars(self) and self.record() == record:
            return True
        trial = copy.copy(self)
        trial._forget()
        trial.followed = record
        try:
            trial.setup("fit")
        except InputError:  # a fault of the corpus itself will show again, with any others
            return False
        self.__dict__ = trial.__dict__
        return True

    def record(self) -> Record:
        """The name and content of every utterance, by split."""
        return self._record

    def inherit(self, identity: Identity) -> None:
        """Remember what the checkpoint of this `identity` learned from."""
        self.history = self.history.after(identity)

    def start_from(self, identity: Identity) -> None:
        """As `inherit`, before the split is drawn: the recordings it knew keep their sides."""
        self.inherit(identity)
        self.sides = rejoining.sides_of(identity)

    def resume(self, identity: Identity) -> None:
        """Go on with a checkpoint's split, unless the corpus or the settings are others."""
        if self.rejoined != identity and not self.trained_on:
            self.rejoined = identity
            rejoining.resume(self, identity)

    def score(self, identity: Identity, description: Any, selected: bool) -> str:
        """Choose what to test a checkpoint on, and say in words where that comes from."""
        self.rejoined = identity
        return rejoining.score(self, identity, description, selected)

    def validates_as(self, identity: Identity) -> bool:
        """Whether a checkpoint's validation scores can be compared with those to come."""
        return rejoining.validates_as(self, identity)

    def regroup(self, group: str) -> None:
        """Divide by another grouping than the settings give."""
        if group != self.group:
            self.group = group
            self._forget()

    def summary(self) -> list[str]:
        """Lines that say how the corpus was divided, and what was held out."""
        if not (self.settings.get("root") and "group" in self.settings):
            return [audit.sizes(self.record())]
        if self.rejoined and self.followed:
            added = rejoining.has_other_stems(self, self.rejoined)
            return list(audit.followed_split(self.record(), added))
        return list(audit.drawn_split(self.record(), self.group, self.val, self.test, self.sides))

    def identity(self) -> dict[str, Any]:
        """What a checkpoint keeps in order to find this data again."""
        root, history = self.settings.get("root"), self.history
        if len(served := self.served("train")) > len(self.splits["train"]):  # as in cross-fitting
            history = history.after({"splits": {"train": entries(served)}})
        return {
            "settings": self.settings,
            "root": root and str(Path(root).resolve()),
            "fingerprint": root and fingerprint(Path(root)),
            "splits": self.record(),
            "earlier": history.beyond(self.record()),
        }

    @staticmethod
    def settings_to_score(identity: Identity, root: Path | None) -> dict[str, Any]:
        """The settings that score a checkpoint on ``root``, by default its own corpus."""
        # A checkpoint does not get to say what is fetched from where.
        settings = {k: v for k, v in identity["settings"].items() if k != "download_url"}
        if root is None or str(root.resolve()) == identity["root"]:
            return settings | ({"root": identity["root"]} if identity["root"] else {})
        if fingerprint(root) != identity.get("fingerprint"):
            settings = {k: v for k, v in settings.items() if k not in ("test", "val", "download")}
        return settings | {"root": str(root)}

    @cached_property
    def splits(self) -> dict[str, Sequence[Item]]:
        """The result of `split`, in the order ``train``, ``val``, ``test``."""
        splits = {"train": [], "val": [], "test": [], **self.split()}
        if not self.followed:
            return splits
        # Whatever way `split` has of dividing, the record has the last word.
        items = [item for each in splits.values() for item in each]
        return {split: [items[i] for i in each] for split, each in self.divide(items).items()}

    @cached_property
    def _record(self) -> Record:
        return {split: entries(items) for split, items in self.splits.items()}

    @cached_property
    def _known(self) -> set[str]:
        """The names and the recordings of the followed split."""
        known = [entry for each in (self.followed or {}).values() for entry in each]
        return {mark for name, content in known for mark in (name, recording(content))}

    def setup(self, stage: str) -> None:
        _ = self.splits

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

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        # Lightning's own would walk through every label, looking for tensors.
        return {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in batch.items()}

    def served(self, split: str) -> Sequence[Item]:
        """The utterances of a split's loader."""
        return self.splits[split]

    def _forget(self) -> None:
        """Drop all that has been found out about the corpus."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _loader(self, split: str) -> DataLoader:
        batches = Batches(self.served(split))
        rank, world = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        shard = Shard(batches, self.batch_size, rank, world, self.shuffle and split == "train")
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


def _unchanged(batch: Any) -> Batch:
    """By default torch would walk through every label, looking for arrays."""
    return batch
