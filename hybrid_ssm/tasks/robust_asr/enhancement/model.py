"""The trained enhancer: a model of clean speech, and the estimate that it gives of noisy speech."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.features.etsi import LOG_ENERGY, PERIOD, SIZE, audible
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaner, Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior
from hybrid_ssm.tasks.robust_asr.model import CepstralModel, Speech
from hybrid_ssm.tasks.robust_asr.pauses import noise_frames, segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEGMENT = 800  # frames that share one estimate of the noise
_LOUD = 0.97  # the quantile of the log energy that stands for a recording's level


class EnhancerModel(CepstralModel):
    """Estimates clean speech from noisy speech. The settings are those of `Enhancer`."""

    name = "enhancer"
    respelled: ClassVar = {r"^model\.": "prior."}

    def __init__(
        self,
        description: Aurora2Description,
        components: int,
        order: int,
        prior_frames: float,
        floor: float,
        cleaning: Cleaning,
    ) -> None:
        super().__init__(description)
        self.cleaning = cleaning
        self.prior = SpeechPrior(components, SIZE, order, prior_frames, floor)
        # One bin's cross term has the variance 2 g (1 - g). A band averages several bins, of which
        # the window leaves about half independent.
        matrices = self.front_end.from_log_power(), 4 / self.front_end.bins()
        self.observation = LogAddObservation(*map(torch.from_numpy, matrices))

    @torch.no_grad()
    def enhance(self, speech: Speech) -> np.ndarray:
        """The clean features ``(T, 14)`` of a file, of ``(samples, sample_rate)`` or of features.

        Digital silence becomes the quietest sound of the model, and tells nothing of the noise.
        """
        features, means = self.features(speech), self.prior.components().mean
        result = np.tile(means[means[:, LOG_ENERGY].argmin()].numpy(force=True), (len(features), 1))
        heard = np.flatnonzero(audible(features))
        if not len(heard):
            return result
        energy = features[heard, LOG_ENERGY]
        cleaner = Cleaner(self.prior, self.observation, self.cleaning, self._gain(energy, means))
        runs = segments(energy, _SEGMENT)
        for run in tqdm(
            runs, leave=False, unit="segment", disable=None if len(runs) > 20 else True
        ):
            y = torch.from_numpy(features[heard[run]]).to(self.device)
            result[heard[run]] = cleaner(y, y[noise_frames(energy[run])]).numpy(force=True)
        return result

    def draw(self, features: dict[str, np.ndarray], title: str = "") -> "Figure":
        """The spectra that the named ``features (T, 14)`` stand for, one above the other."""
        from hybrid_ssm.tasks.robust_asr.enhancement.plots import plot_spectra

        spectra = {name: self.front_end.decibels(values) for name, values in features.items()}
        return plot_spectra(spectra, self.front_end.centres(), PERIOD, title)

    def _gain(self, energy: np.ndarray, means: Tensor) -> float:
        """How much louder the recording's speech is than the model's, in log power."""
        levels, order = means[:, LOG_ENERGY].sort()
        usual = levels[(self.prior.weights[order].cumsum(0) < _LOUD).sum()]
        quiet, loud = np.quantile(energy, [0.1, _LOUD])
        return float(loud + np.log1p(-min(np.exp(quiet - loud), 0.9)) - usual)
