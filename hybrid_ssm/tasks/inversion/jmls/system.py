"""Articulatory inversion by a jump Markov linear system whose modes are learned from the data."""

from typing import TYPE_CHECKING

from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.jmls.model import JMLSModel, Method, check_settings
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JMLS(Inverter, EMSystem):
    """Linear systems that may follow each other in any order, learned by Baum-Welch.

    Args:
        modes: the number of linear systems.
        ensemble: this many models are learned from different starts, and their estimates averaged.
        prior_frames: a mode is shrunk toward the one-mode fit with the weight of this many frames.
        alpha: the weight of Özbek et al.'s prior on the dynamics. With neither prior, learning is
            by maximum likelihood.
        acoustic_weight: the power to which each frame's acoustic likelihood is raised, since
            overlapping windows and deltas repeat their evidence.
        derivatives: 1 adds velocities to the state, and 2 accelerations too.
        coil_noise: the standard deviation of a measured position, in mm; by default 0.1 with
            derivatives and 0 without.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        method: the inference for validation and test, and the default of `invert`.
        shortlist: at each frame, inference tries this many modes, those that fit its features
            best; 0 tries all.
        prune: inference drops the modes whose probability is below this share of the largest.
        patience: stop after this many validations without a lower error; 0 never stops.
    """

    name = "jmls"
    model_type = JMLSModel
    max_epochs = 6

    exact = FromModel()
    method = FromModel()
    maximise = FromModel()
    log_prior = FromModel()

    def __init__(
        self,
        modes: int = 64,
        ensemble: int = 6,
        prior_frames: float = 8.0,
        alpha: float = 0.0,
        acoustic_weight: float = 0.7,
        derivatives: int = 0,
        coil_noise: float | None = None,
        floor: float = 1e-5,
        method: Method = "imm-two-filter",
        shortlist: int = 4,
        prune: float = 1e-4,
        patience: int = 2,
    ) -> None:
        super().__init__(patience)
        require(modes >= 1, "modes", "1 or more", modes)
        require(ensemble >= 1, "ensemble", "1 or more", ensemble)
        require(shortlist >= 0, "shortlist", "0 or more", shortlist)
        check_settings(self.settings)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        self.trained.initialise(sample)

    def expect(self, batch: Batch) -> Statistics:
        return self.trained.expect(batch, self.current_epoch)

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        return super().figures(batch) | self.trained.figures(batch)
