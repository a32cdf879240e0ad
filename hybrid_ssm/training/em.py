"""Expectation-maximisation: an epoch is one iteration."""

import warnings

import torch
from torch import Tensor

from hybrid_ssm.training.closed_form import ClosedFormSystem
from hybrid_ssm.training.system import Batch

Statistics = dict[str, Tensor]


class EMSystem(ClosedFormSystem):
    """Adds up statistics over the batches and the processes, then maximises.

    A subclass gives `expect` and `maximise`, and `log_prior` if it has a prior.
    """

    exact = False  # whether the objective can never fall, so that a fall deserves a warning

    def __init__(self, patience: int = 0) -> None:
        super().__init__(patience)
        self.statistics: Statistics = {}

    def expect(self, batch: Batch) -> Statistics:
        """A batch's sufficient statistics, with its ``log_likelihood`` and its ``frames``."""
        raise NotImplementedError

    def maximise(self, statistics: Statistics) -> dict[str, float] | None:
        """Set the parameters from the whole corpus's statistics. May return scores to report."""
        raise NotImplementedError

    def log_prior(self) -> Tensor | float:
        """The log-density of the parameters under their prior, up to a constant."""
        return 0.0

    def learn(self, batch: Batch) -> None:
        self._add(self.expect(batch))

    def finish_epoch(self) -> dict[str, float]:
        if self.trainer.world_size > 1:
            # As objects, since a process that had no utterance does not know the shapes.
            shards: list[Statistics] = [{}] * self.trainer.world_size
            torch.distributed.all_gather_object(shards, self.statistics)
            self.statistics = {}
            for shard in shards:
                self._add(shard)
        statistics, self.statistics = self.statistics, {}
        total, frames = statistics["log_likelihood"], statistics["frames"]
        objective = float((total + self.log_prior()) / frames)
        before = self.scores.get("train/objective", objective)
        if self.exact and objective < before - 1e-6 * max(1, abs(before)):
            warnings.warn(f"EM's objective fell from {before:.6g} to {objective:.6g}", stacklevel=1)
        scores = {"objective": objective, "log_likelihood": float(total / frames)}
        return scores | (self.maximise(statistics) or {})

    def _add(self, statistics: Statistics) -> None:
        for name, value in statistics.items():
            self.statistics[name] = self.statistics.get(name, 0) + value.to(self.device)
