"""Articulatory inversion by a jump Markov linear system whose modes are learned from the data."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hybrid_ssm.inference.switching import imm_smoother
from hybrid_ssm.learning.jmls import JumpLinear
from hybrid_ssm.settings import require
from hybrid_ssm.systems.base import Batch
from hybrid_ssm.systems.em import EMSystem, Statistics
from hybrid_ssm.systems.inverter import Inverter

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JMLS(Inverter, EMSystem):
    """Learned by Baum-Welch, and run by the IMM smoother.

    Args:
        modes: the number of linear systems.
        prior_frames: each is shrunk toward the one-mode fit with the weight of this many frames;
            0 is maximum likelihood.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        prune: inversion drops the modes whose probability is below this share of the largest.
        patience: stop after this many epochs without a lower validation error; 0 never stops.
    """

    name = "jmls"

    def __init__(
        self,
        modes: int = 64,
        prior_frames: float = 45.0,
        floor: float = 1e-5,
        prune: float = 1e-6,
        patience: int = 2,
    ) -> None:
        super().__init__(patience)
        require(modes >= 1, "modes", "1 or more", modes)
        require(prior_frames >= 0, "prior_frames", "0 or more", prior_frames)
        require(floor > 0, "floor", "a share above 0", floor)
        self.modes, self.prior_frames, self.floor, self.prune = modes, prior_frames, floor, prune

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        sizes = self.modes, len(self.channels), self.front_end.size
        self.model = JumpLinear(*sizes, self.prior_frames, self.floor)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        pairs = [self._standardised(batch) for batch in sample]
        self.model.initialise([(x[0], y[0]) for x, y in pairs], torch.initial_seed())

    def expect(self, batch: Batch) -> Statistics:
        return self.model.expect(*self._standardised(batch), batch["lengths"])

    def maximise(self, statistics: Statistics) -> None:
        self.model.maximise(statistics)

    def log_prior(self) -> Tensor:
        return self.model.log_prior()

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        y, model = self.feature_scale(batch["features"]), self.model.switching()
        posterior = imm_smoother(model, y, batch["lengths"], prune=self.prune, full_covs=False)
        return posterior.means, posterior.variances

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_occupancy

        statistics = self.expect(batch)
        shares = statistics["sensor"][:, 0, 0] / statistics["frames"]
        return super().figures(batch) | {"occupancy": plot_occupancy(shares.numpy(force=True))}

    def _standardised(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self.position_scale(batch["positions"]), self.feature_scale(batch["features"])
