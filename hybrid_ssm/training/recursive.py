"""Recursive learning: each step conditions a belief about the parameters on one more batch."""

from typing import ClassVar

import torch

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.training.closed_form import ClosedForm
from hybrid_ssm.training.system import Batch, System


class RecursiveSystem(System):
    """Carries a belief about the parameters through the batches in order; an epoch is one pass.

    A subclass keeps that belief, its covariance too, in buffers. It gives `update`, and may give
    `review` and `reopen`.

    Args:
        patience: stop when ``monitor`` has not improved for this many validations, and go back to
            the best parameters; 0 never stops.
    """

    alternative: ClassVar[str] = ""  # a config that does the same job on several processes

    def __init__(self, patience: int = 0) -> None:
        super().__init__(patience)
        self._closed_form = ClosedForm(self)

    def update(self, batch: Batch) -> Statistics | None:
        """Condition the belief on a batch. May return sums to add up over the pass."""
        raise NotImplementedError

    def review(self, totals: Statistics) -> dict[str, float]:
        """Act on the sums of a whole pass, and return the training scores to report.

        By default these are the sums of single numbers, divided by ``frames`` if that is one.
        """
        frames = totals.pop("frames", 1)
        return {name: float(total / frames) for name, total in totals.items() if not total.ndim}

    def reopen(self) -> None:
        """Loosen the belief before it sees the same data again."""

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.world_size > 1:
            other = f", or use --config {self.alternative}" if self.alternative else ""
            raise InputError(
                f"{self.name} learns one frame after another, so it cannot use several processes: "
                f"pass --trainer.devices 1{other}"
            )
        super().setup(stage)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._closed_form.optimizer()

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.current_epoch:
            self.reopen()

    def training_step(self, batch: Batch, index: int) -> None:
        self._closed_form.step(self, batch, index, self._update_checked, self.review)

    def _update_checked(self, batch: Batch) -> Statistics:
        try:
            return self.update(batch) or {}
        except NumericalError as error:
            epoch = self.epochs_done
            raise NumericalError(f"training diverged in epoch {epoch}: {error}") from error
