"""Model-based enhancement of noisy cepstra by a bank of Kalman or unscented filters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import audible
from hybrid_ssm.settings import plain, require
from hybrid_ssm.tasks.robust_asr.cepstral import CepstralSystem, condition_of, utterances
from hybrid_ssm.tasks.robust_asr.conditions import FeatureError
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.mixtures import Mixtures
from hybrid_ssm.tasks.robust_asr.enhancement.model import EnhancerModel
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Enhancer(CepstralSystem, EMSystem):
    """Learns clean speech, and estimates it from noisy speech.

    Args:
        components: Gaussians in the model of clean speech, each with its filter.
        order: of each one's autoregression; 0 has no dynamics.
        prior_frames: each covariance is shrunk toward the average with this many frames' weight.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        cleaning: how the filters are run.
        network_steps: of training for the network that ``cleaning.fall_back`` needs; 0 has none.
    """

    name = "enhancer"
    model_type = EnhancerModel
    sample_frames = 30_000
    max_epochs = 8

    enhance = FromModel()
    enhance_audio = FromModel()
    draw = FromModel()

    def __init__(
        self,
        components: int = 128,
        order: int = 1,
        prior_frames: float = 20.0,
        floor: float = 1e-4,
        cleaning: Cleaning = Cleaning(),
        network_steps: int = 800,
    ) -> None:
        super().__init__()
        require(1 <= components <= 4096, "components", "1 to 4096", components)
        require(0 <= order <= 8, "order", "0 to 8", order)
        require(prior_frames >= 0, "prior_frames", "0 or more", prior_frames)
        require(floor > 0, "floor", "a share above 0", floor)
        least = int(plain(cleaning).get("fall_back", Cleaning.fall_back))
        expected = "1 or more, or cleaning.fall_back false" if least else "0 or more"
        require(network_steps >= least, "network_steps", expected, network_steps)
        self.network_steps = network_steps

    @property
    def cleaning(self) -> Cleaning:
        """How the filters are run. It can be replaced at any time."""
        return self.trained.cleaning

    @cleaning.setter
    def cleaning(self, cleaning: Cleaning) -> None:
        self.trained.cleaning = cleaning

    def check(self, datamodule: Any) -> None:
        super().check(datamodule)
        if datamodule.training != "clean":
            raise InputError("data.training: the enhancer learns from clean speech only")

    def initialise(self, sample: list[Batch]) -> None:
        frames = [x for batch in sample for x in self._audible(batch)]
        model, shares = self.trained, torch.from_numpy(self.front_end.log_shares())
        model.prior.initialise(frames, torch.initial_seed())
        if model.network:
            powers = [x @ model.observation.to_bands.T for x in frames]
            model.network.fit(Mixtures(powers, model.observation, shares), self.network_steps)

    def expect(self, batch: Batch) -> Statistics:
        return self.trained.prior.expect(self._audible(batch))

    def maximise(self, statistics: Statistics) -> None:
        self.trained.prior.maximise(statistics)

    def make_metric(self) -> FeatureError:
        return FeatureError()

    def assess(self, batch: Batch) -> None:
        for index, noisy in enumerate(utterances(batch)):
            clean = batch["clean"][index, : len(noisy)].numpy(force=True)
            if not batch["paired"][index] or len(clean) < len(noisy) or not audible(clean).any():
                continue
            heard = audible(clean)
            gaps = ((x - clean)[heard] for x in (noisy, self.enhance(noisy)))
            squares = (np.square(self.front_end.decibels(gap)).mean(1).sum() for gap in gaps)
            self.metric.update(*condition_of(batch, index), heard.sum(), *squares)

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> list[Any]:
        """Each utterance's enhanced features ``(T, 14)``."""
        return [self.enhance(noisy) for noisy in utterances(batch)]

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        noisy = next(utterances(batch))
        panels = {"noisy": noisy, "enhanced": self.enhance(noisy)}
        return {"spectra": self.draw(panels, batch["name"][0])}

    def _audible(self, batch: Batch) -> list[Tensor]:
        """Each recording's frames ``(T, n)``."""
        return [torch.from_numpy(x[audible(x)]).to(self.device) for x in utterances(batch)]
