"""Learning by gradient descent on a loss."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.settings import require
from hybrid_ssm.training.loaders import is_empty
from hybrid_ssm.training.system import Batch, System


class GradientSystem(System):
    """Descends `loss` by Adam, or by what a subclass's ``configure_optimizers`` gives.

    Validation and test report the same loss, unless a subclass gives another `assess`.

    Args:
        learning_rate: Adam's.
        patience: stop after this many validations without a lower loss, and go back to
            the best parameters; 0 never stops.
    """

    monitor = "loss"

    def __init__(self, learning_rate: float = 1e-2, patience: int = 0) -> None:
        super().__init__(patience)
        require(learning_rate > 0, "learning_rate", "a rate above 0", learning_rate)
        self.learning_rate = learning_rate
        self._epoch_sums = torch.zeros(2, dtype=torch.float64)

    def loss(self, batch: Batch) -> Tensor | tuple[Tensor, Tensor | float]:
        """A batch's mean loss; or its summed loss and the number of terms in that sum.

        With the second form, batches and processes count by their terms, however unequal.
        """
        raise NotImplementedError

    def assess(self, batch: Batch) -> Mapping[str, Tensor | float] | None:
        total, count = self._summed_loss(batch)
        return {"loss": total, "frames": count}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self._learned(), self.learning_rate)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if is_empty(batch):  # a process with no utterance still takes part in the gradients' sum
            total, count = 0 * torch.stack([p.sum() for p in self._learned()]).sum(), 0.0
        else:
            total, count = self._summed_loss(batch)
        sums = torch.tensor([float(total.detach()), count], dtype=torch.float64)
        if self.trainer.world_size > 1:
            sums = self.trainer.strategy.reduce(sums.to(self.device), reduce_op="sum").cpu()
        if not sums.isfinite().all():
            raise NumericalError(
                f"training diverged: the loss is {float(sums[0])} in epoch {self.epochs_done}"
            )
        self._epoch_sums = self._epoch_sums + sums if index else sums
        if self.ends_epoch(index):
            summed, terms = self._epoch_sums.tolist()
            self.report("train", {"loss": summed / (terms or 1)})
        # Lightning averages the processes' gradients.
        return total * (self.trainer.world_size / (float(sums[1]) or 1))

    def _summed_loss(self, batch: Batch) -> tuple[Tensor, float]:
        loss = self.loss(batch)
        total, count = loss if isinstance(loss, tuple) else (loss, 1)
        if not isinstance(total, Tensor) or total.numel() != 1:
            raise InputError(f"{self.name}.loss must give a tensor of one number: take its mean")
        return total, float(count)

    def _learned(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]
