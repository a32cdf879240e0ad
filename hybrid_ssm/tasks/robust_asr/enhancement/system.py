"""Model-based enhancement of noisy cepstra by a bank of Kalman or unscented filters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import LOG_ENERGY, PERIOD, SIZE, audible
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.cepstral import CepstralSystem, Speech, condition_of, utterances
from hybrid_ssm.tasks.robust_asr.conditions import FeatureError
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaner, Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior
from hybrid_ssm.tasks.robust_asr.pauses import noise_frames, pieces
from hybrid_ssm.training.em import Statistics
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIECE = 800  # frames that share one estimate of the noise
_LOUD = 0.97  # the quantile of the log energy that stands for a recording's level
_BEST = Cleaning()


class Enhancer(CepstralSystem):
    """Learns clean speech, and estimates it from noisy speech.

    Args:
        components: Gaussians in the model of clean speech, each with its filter.
        order: of each one's autoregression; 0 has no dynamics.
        prior_frames: each covariance is shrunk toward the average with this many frames' weight.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        cleaning: how the filters are run.
    """

    name = "enhancer"
    sample_frames = 30_000

    def __init__(
        self,
        components: int = 128,
        order: int = 1,
        prior_frames: float = 20.0,
        floor: float = 1e-4,
        cleaning: Cleaning = _BEST,
    ) -> None:
        super().__init__()
        require(1 <= components <= 4096, "components", "1 to 4096", components)
        require(0 <= order <= 8, "order", "0 to 8", order)
        require(prior_frames >= 0, "prior_frames", "0 or more", prior_frames)
        require(floor > 0, "floor", "a share above 0", floor)
        self.components, self.order, self.prior_frames = components, order, prior_frames
        self.floor = floor
        self.cleaning = Cleaning(**cleaning) if isinstance(cleaning, dict) else cleaning

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        self.model = SpeechPrior(self.components, SIZE, self.order, self.prior_frames, self.floor)
        # One bin's cross term has the variance 2 g (1 - g). A band averages several bins, of which
        # the window leaves about half independent.
        matrices = self.front_end.from_log_power(), 4 / self.front_end.bins()
        self.observation = LogAddObservation(*map(torch.from_numpy, matrices))

    def check(self, datamodule: Any) -> None:
        super().check(datamodule)
        if datamodule.training != "clean":
            raise InputError("data.training: the enhancer learns from clean speech only")

    def initialise(self, sample: list[Batch]) -> None:
        frames = [x for batch in sample for x in self._audible(batch)]
        self.model.initialise(frames, torch.initial_seed())

    def expect(self, batch: Batch) -> Statistics:
        return self.model.expect(self._audible(batch))

    def maximise(self, statistics: Statistics) -> None:
        self.model.maximise(statistics)

    @torch.no_grad()
    def enhance(self, speech: Speech) -> np.ndarray:
        """The clean features ``(T, 14)`` of a file, of ``(samples, sample_rate)`` or of features.

        Digital silence becomes the quietest sound of the model, and tells nothing of the noise.
        """
        features, means = self.features(speech), self.model.components().mean
        result = np.tile(means[means[:, LOG_ENERGY].argmin()].numpy(force=True), (len(features), 1))
        heard = np.flatnonzero(audible(features))
        if not len(heard):
            return result
        energy = features[heard, LOG_ENERGY]
        cleaner = Cleaner(self.model, self.observation, self.cleaning, self._gain(energy, means))
        runs = pieces(energy, _PIECE)
        for run in tqdm(runs, leave=False, unit="piece", disable=None if len(runs) > 20 else True):
            y = torch.from_numpy(features[heard[run]]).to(self.device)
            result[heard[run]] = cleaner(y, y[noise_frames(energy[run])]).numpy(force=True)
        return result

    def draw(self, features: dict[str, np.ndarray], title: str = "") -> "Figure":
        """The spectra that the named ``features (T, 14)`` stand for, one above the other."""
        from hybrid_ssm.tasks.robust_asr.enhancement.plots import plot_spectra

        spectra = {name: self.front_end.decibels(values) for name, values in features.items()}
        return plot_spectra(spectra, self.front_end.centres(), PERIOD, title)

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

    def _gain(self, energy: np.ndarray, means: Tensor) -> float:
        """How much louder the recording's speech is than the model's, in log power."""
        levels, order = means[:, LOG_ENERGY].sort()
        usual = levels[(self.model.weights[order].cumsum(0) < _LOUD).sum()]
        quiet, loud = np.quantile(energy, [0.1, _LOUD])
        return float(loud + np.log1p(-min(np.exp(quiet - loud), 0.9)) - usual)

    def _audible(self, batch: Batch) -> list[Tensor]:
        return [torch.from_numpy(x[audible(x)]).to(self.device) for x in utterances(batch)]
