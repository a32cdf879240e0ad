"""Expectation-maximisation: an epoch is one iteration."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.learning.em import Statistics, warn_of_fall
from hybrid_ssm.training.closed_form import ClosedForm
from hybrid_ssm.training.system import Batch, System


class EMSystem(System):
    """Adds up statistics over the batches and the processes, then maximises.

    A subclass gives `expect` and `maximise`, and `log_prior` if it has a prior. Validation and
    test report the log-likelihood of a frame, unless it gives another `assess`.

    Args:
        patience: stop after this many validations without a higher likelihood, and go back
            to the best parameters; 0 never stops.
    """

    monitor = "-log_likelihood"
    exact = False  # whether the objective can never fall, so that a fall deserves a warning

    def __init__(self, patience: int = 0) -> None:
        super().__init__(patience)
        self._closed_form = ClosedForm(self)

    def expect(self, batch: Batch) -> Statistics:
        """A batch's sufficient statistics, with its ``log_likelihood`` and its ``frames``."""
        raise NotImplementedError

    def maximise(self, statistics: Statistics) -> dict[str, float] | None:
        """Set the parameters from the whole corpus's statistics. May return scores to report."""
        raise NotImplementedError

    def log_prior(self) -> Tensor | float:
        """The log-density of the parameters under their prior, up to a constant."""
        return 0.0

    def assess(self, batch: Batch) -> Mapping[str, Tensor | float] | None:
        statistics = self._expect_checked(batch)
        return {name: statistics[name] for name in ("log_likelihood", "frames")}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # The parameters change only as an epoch ends, so no validation comes sooner.
        self.trainer.val_check_interval, self.trainer._val_check_time_interval = 1.0, None
        self.trainer.check_val_every_n_epoch = self.trainer.check_val_every_n_epoch or 1

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._closed_form.optimizer()

    def training_step(self, batch: Batch, index: int) -> None:
        self._closed_form.step(self, batch, index, self._expect_checked, self._iterate)

    def _expect_checked(self, batch: Batch) -> Statistics:
        statistics = self.expect(batch)
        for name in ("log_likelihood", "frames"):
            if name not in statistics or torch.as_tensor(statistics[name]).numel() != 1:
                raise InputError(f"{self.name}.expect must give {name}, summed over the batch")
        return statistics

    def _iterate(self, statistics: Statistics) -> dict[str, float]:
        total, frames = statistics["log_likelihood"], statistics["frames"]
        objective = float((total + self.log_prior()) / frames)
        if self.exact:
            warn_of_fall(self.scores.get("train/objective", objective), objective)
        scores = {"objective": objective, "log_likelihood": float(total / frames)}
        return scores | (self.maximise(statistics) or {})
