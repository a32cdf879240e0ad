"""The training step of systems that set their own parameters, with no gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.training.loaders import is_empty
from hybrid_ssm.training.system import Batch, System
from hybrid_ssm.training.totals import Totals


class ClosedForm:
    """Adds up what a system makes of each batch, and hands it the totals at the epoch's end."""

    def __init__(self, system: System) -> None:
        self.totals = Totals()
        system.automatic_optimization = False
        # Lightning counts steps, and so writes checkpoints, only through an optimiser, and torch
        # distributes only a module with a parameter. This one never changes.
        self.anchor = system.anchor = nn.Parameter(torch.zeros(()))

    def optimizer(self) -> torch.optim.Optimizer:
        """One that does nothing but count the steps."""
        return torch.optim.SGD([self.anchor], lr=0)

    @torch.no_grad()
    def step(
        self,
        system: System,
        batch: Batch,
        index: int,
        learn: Callable[[Batch], Mapping[str, Any]],
        finish: Callable[[Statistics], Mapping[str, float]],
    ) -> None:
        """``learn`` gives a batch's sums. ``finish`` acts on the epoch's, and gives its scores."""
        if not index:  # an epoch that was cut short leaves its sums behind
            self.totals = Totals()
        if not is_empty(batch):
            self.totals.add(learn(batch))
        if system.ends_epoch(index):
            scores = finish(self.totals.collect(system.device, system.trainer.world_size))
            for name, value in system.state_dict().items():
                if not value.isfinite().all():
                    raise NumericalError(f"training diverged: {name} is no longer finite")
            system.report("train", scores)
        system.optimizers().step()  # type: ignore[union-attr]
