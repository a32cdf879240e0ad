"""From utterances to padded batches, shared among processes with nothing counted twice."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, DistributedSampler

# An utterance: its "name", its "features" (T, D), and whatever else its corpus has.
Item = Mapping[str, Any]
Batch = dict[str, Any]


def collate(items: Sequence[Item]) -> Batch:
    """Arrays become tensors ``(B, T, ...)`` padded with zeros, and other values become lists.

    ``lengths (B,)`` counts the frames of ``features``. No items give an empty batch.
    """
    loaded = [dict(item) for item in items]
    if not loaded:
        return {}
    batch: Batch = {"lengths": torch.tensor([len(item["features"]) for item in loaded])}
    for key, first in loaded[0].items():
        batch[key] = [item[key] for item in loaded]
        if isinstance(first, np.ndarray):
            batch[key] = pad_sequence(
                [torch.tensor(array) for array in batch[key]], batch_first=True
            )
    return batch


def select(batch: Batch, rows: list[int]) -> Batch:
    """The batch of these utterances alone, padded as before."""
    return {
        key: value[rows] if isinstance(value, torch.Tensor) else [value[row] for row in rows]
        for key, value in batch.items()
    }


class Batches(Dataset):
    """Batches of ``size`` utterances, indexed by their number or by a list of their utterances."""

    def __init__(self, items: Sequence[Item], size: int) -> None:
        self.items, self.size = items, size

    def __len__(self) -> int:
        return math.ceil(len(self.items) / self.size)

    def __getitem__(self, batch: int | Sequence[int]) -> Batch:
        if isinstance(batch, int):  # as under the trainer's overfit_batches
            batch = range(len(self.items))[batch * self.size :][: self.size]
        return collate([self.items[index] for index in batch])


class Shard(DistributedSampler):
    """One process's share of each batch.

    A step covers the same utterances however many processes there are. Empty shares, not repeated
    utterances, keep the processes in step.
    """

    def __init__(self, batches: Batches, rank: int, world: int, shuffle: bool) -> None:
        super().__init__(batches, world, rank, shuffle)
        self.count, self.size = len(batches.items), batches.size

    def __len__(self) -> int:
        return math.ceil(self.count / self.size)

    def __iter__(self) -> Iterator[list[int]]:
        order = np.arange(self.count)
        if self.shuffle:
            np.random.default_rng(self.epoch).shuffle(order)
        for start in range(0, self.count, self.size):
            # The deal goes on where the last batch's ended, so that no process is always idle.
            first = start + (self.rank - start) % self.num_replicas
            yield order[first : start + self.size : self.num_replicas].tolist()
