"""A plain DataLoader on several processes, with nothing counted twice.

torch's ``DistributedSampler`` repeats items until every process has as many. Here the repeats are
taken out again. A batch that is left with nothing stays, as ``{}``, to keep the processes in step.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler


def is_empty(batch: Any) -> bool:
    """Whether this is the batch of a process that was dealt no utterance."""
    return isinstance(batch, dict) and not batch


def without_repeats(loader: Any) -> Any:
    """The same loader, less its sampler's padding if it has any."""
    if not isinstance(loader, DataLoader):
        return loader
    single = loader.batch_sampler is None  # each item is a batch already
    batches: Any = BatchSampler(loader.sampler, 1, False) if single else loader.batch_sampler
    sampler: Any = getattr(batches, "sampler", None)
    if type(sampler) not in (DistributedSampler, DistributedSamplerWrapper):
        return loader
    if sampler.total_size <= len(sampler.dataset):
        return loader
    loader = copy.copy(loader)
    loader.collate_fn = partial(_collate, loader.collate_fn, single)
    vars(loader)["batch_sampler"] = _Unpadded(batches)  # a DataLoader refuses the assignment
    return loader


class _Unpadded:
    def __init__(self, batches: Any) -> None:
        self.batches, self.sampler = batches, batches.sampler

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[list[int]]:
        sampler, own = self.sampler, copy.copy(self.batches)
        count = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
        own.sampler = list(sampler)[:count]  # the repeats come last
        return islice(chain(own, repeat([])), len(self))


def _collate(collate: Callable[[Any], Any], single: bool, items: list[Any]) -> Any:
    return collate(items[0] if single else items) if len(items) else {}
