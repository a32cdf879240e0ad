"""Named sums over the batches of an epoch, and over the processes."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hybrid_ssm.learning.em import Statistics


class Totals:
    """`add` each batch's sums, then `collect` them once in every process."""

    def __init__(self) -> None:
        self.sums: Statistics = {}

    def add(self, sums: Mapping[str, Tensor | float]) -> None:
        """Take in tensors of any shape, or plain numbers."""
        for name, value in sums.items():
            if not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=torch.float64)
            self.sums[name] = self.sums.get(name, 0) + value.detach()

    def collect(self, device: torch.device, processes: int) -> Statistics:
        """The sums of all the processes. The next ones start from nothing."""
        if processes > 1:
            # As objects, since a process that had no batch does not know the shapes. A pickled
            # tensor would arrive on its sender's device, so they travel on the CPU.
            shards: list[Statistics] = [{}] * processes
            torch.distributed.all_gather_object(shards, {k: v.cpu() for k, v in self.sums.items()})
            self.sums = {}
            for shard in shards:
                self.add(shard)
        sums, self.sums = self.sums, {}
        # Apple's GPUs have no float64, which plain numbers are added up in.
        kinds = {torch.float64: torch.float32} if device.type == "mps" else {}
        return {name: v.to(device, kinds.get(v.dtype, v.dtype)) for name, v in sums.items()}
