"""Systems that set their own parameters, with no gradient and no optimiser."""

import torch
from torch import nn

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.training.system import Batch, System


class ClosedFormSystem(System):
    """A subclass gives `learn`, and `finish_epoch`."""

    def __init__(self, patience: int = 0) -> None:
        super().__init__(patience)
        self.automatic_optimization = False
        # Lightning counts steps, and so writes checkpoints, only through an optimiser, and torch
        # distributes only a module with a parameter. This one never changes.
        self.anchor = nn.Parameter(torch.zeros(()))

    def learn(self, batch: Batch) -> None:
        """Take in one training batch."""
        raise NotImplementedError

    def finish_epoch(self) -> dict[str, float]:
        """Act on the whole epoch, before validation. Returns the training scores to report."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0)

    @torch.no_grad()
    def training_step(self, batch: Batch, index: int) -> None:
        if batch:
            self.learn(batch)
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            scores = self.finish_epoch()
            for name, value in self.state_dict().items():
                if not value.isfinite().all():
                    raise NumericalError(f"training diverged: {name} is no longer finite")
            self.report("train", scores)
        self.optimizers().step()  # type: ignore[union-attr]
