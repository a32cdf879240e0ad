"""Recursive learning: each step is an extended Kalman update of the parameters."""

from typing import ClassVar

from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.training.closed_form import ClosedFormSystem
from hybrid_ssm.training.system import Batch


class RecursiveSystem(ClosedFormSystem):
    """Carries a belief about the parameters through the batches in order; an epoch is one pass.

    A subclass keeps that belief, its covariance too, in buffers. It gives `update` and `review`,
    and may give `reopen`.
    """

    alternative: ClassVar[str]  # a config that does the same job on several processes

    def __init__(self, patience: int = 0) -> None:
        super().__init__(patience)
        self.totals: dict[str, Tensor] = {}

    def update(self, batch: Batch) -> dict[str, Tensor]:
        """Condition the belief on a batch. Returns sums to add up over the pass."""
        raise NotImplementedError

    def review(self, totals: dict[str, Tensor]) -> dict[str, float]:
        """Act on the sums of a whole pass. Returns the training scores to report."""
        raise NotImplementedError

    def reopen(self) -> None:
        """Loosen the belief before it meets the same data again."""

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.world_size > 1:
            raise InputError(
                f"{self.name} learns one frame after another, so it cannot use several processes: "
                f"pass --trainer.devices 1, or use --config {self.alternative}"
            )
        super().setup(stage)

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.current_epoch:
            self.reopen()

    def learn(self, batch: Batch) -> None:
        try:
            sums = self.update(batch)
        except NumericalError as error:
            epoch = self.current_epoch + 1
            raise NumericalError(f"training diverged in epoch {epoch}: {error}") from error
        self.totals = {name: self.totals.get(name, 0) + value for name, value in sums.items()}

    def finish_epoch(self) -> dict[str, float]:
        totals, self.totals = self.totals, {}
        return self.review(totals)
