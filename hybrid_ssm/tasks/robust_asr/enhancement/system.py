"""Model-based enhancement of noisy cepstra by a bank of Kalman or unscented filters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import audible
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.cepstral import CepstralSystem, condition_of, utterances
from hybrid_ssm.tasks.robust_asr.conditions import FeatureError
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.model import EnhancerModel
from hybrid_ssm.tasks.robust_asr.enhancement.voices import perturb
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEST = Cleaning()


class Enhancer(CepstralSystem, EMSystem):
    """Learns clean speech, and estimates it from noisy speech.

    Args:
        components: Gaussians in the model of clean speech, each with its filter.
        order: of each one's autoregression; 0 has no dynamics.
        prior_frames: each covariance is shrunk toward the average with this many frames' weight.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        cleaning: how the filters are run.
        voices: altered copies of each recording to learn from too, as if of other talkers.
    """

    name = "enhancer"
    model_type = EnhancerModel
    sample_frames = 30_000

    enhance = FromModel()
    enhance_audio = FromModel()
    draw = FromModel()

    def __init__(
        self,
        components: int = 128,
        order: int = 1,
        prior_frames: float = 20.0,
        floor: float = 1e-4,
        cleaning: Cleaning = _BEST,
        voices: int = 0,
    ) -> None:
        super().__init__()
        require(1 <= components <= 4096, "components", "1 to 4096", components)
        require(0 <= order <= 8, "order", "0 to 8", order)
        require(prior_frames >= 0, "prior_frames", "0 or more", prior_frames)
        require(floor > 0, "floor", "a share above 0", floor)
        require(0 <= voices <= 100, "voices", "0 to 100", voices)
        self.voices = voices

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
        self.trained.prior.initialise(frames, torch.initial_seed())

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

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        noisy = next(utterances(batch))
        panels = {"noisy": noisy, "enhanced": self.enhance(noisy)}
        return {"spectra": self.draw(panels, batch["name"][0])}

    def _audible(self, batch: Batch) -> list[Tensor]:
        """Each recording's frames ``(T, n)``, and its copies, which are the same in every epoch."""
        sequences = []
        for name, features in zip(batch["name"], utterances(batch), strict=True):
            x = torch.from_numpy(features[audible(features)]).to(self.device)
            rng = np.random.default_rng(seed_of(name))
            sequences += [
                x,
                *(perturb(x, self.trained.observation, rng) for _ in range(self.voices)),
            ]
        return sequences
