"""The trained enhancer: a model of clean speech, and the estimate that it gives of noisy speech."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.etsi import BANDS, LOG_ENERGY, PERIOD, SIZE, audible, holds_features
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.audio.raw import RAW, RAW_RATES, read_any_audio
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_original
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaner, Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.network import NoiseNetwork
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior
from hybrid_ssm.tasks.robust_asr.enhancement.suppression import BandRatios, suppress
from hybrid_ssm.tasks.robust_asr.model import CepstralModel, Speech
from hybrid_ssm.tasks.robust_asr.pauses import noise_frames, segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEGMENT = 800  # frames that share one estimate of the noise
_LOUD = 0.97  # the quantile of the log energy that stands for a recording's level
_UNFAMILIAR = "the voice or its channel is unlike those trained on, so less of the noise is removed"


class EnhancerModel(CepstralModel):
    """Estimates clean speech from noisy speech. The settings are those of `Enhancer`."""

    name = "enhancer"

    def __init__(self, description: Aurora2Description, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.cleaning = Cleaning(**settings["cleaning"])
        shape = settings["components"], SIZE, settings["order"]
        self.prior = SpeechPrior(*shape, settings["prior_frames"], settings["floor"])
        # One bin's cross term has the variance 2 g (1 - g). A band averages several bins, of which
        # the window leaves about half independent.
        matrices = self.front_end.from_log_power(), 4 / self.front_end.bins()
        self.observation = LogAddObservation(*map(torch.from_numpy, matrices))
        self.network = NoiseNetwork(self.observation) if settings["network_steps"] else None

    def enhance(self, speech: Speech) -> np.ndarray:
        """The clean features ``(T, 14)`` of a file, of ``(samples, sample_rate)`` or of features.

        Digital silence becomes the quietest sound of the model, and tells nothing of the noise.
        """
        # Bare features, which scoring passes in bulk, get no warnings.
        name = None if isinstance(speech, np.ndarray) else audio_name(speech)
        return self._estimate(self.features(speech), name)[0]

    def enhance_audio(self, audio: Audio) -> tuple[np.ndarray, float]:
        """The samples ``(N,)`` of a file or of ``(samples, sample_rate)`` with less noise.

        They keep the input's length, timing, level and rate, which comes second.
        """
        with naming(audio_name(audio)):
            samples, rate = self._samples(audio)
            features = self.front_end.read((samples, rate))
        log_snr = self._estimate(features, audio_name(audio))[1][:, :BANDS]
        times = PERIOD * (np.arange(len(features)) + 1.25)
        return suppress(samples, rate, BandRatios(log_snr, times, self.front_end.centres())), rate

    def draw(self, features: dict[str, np.ndarray], title: str = "") -> "Figure":
        """The spectra that the named ``features (T, 14)`` stand for, one above the other."""
        from hybrid_ssm.tasks.robust_asr.enhancement.plots import plot_spectra

        spectra = {name: self.front_end.decibels(values) for name, values in features.items()}
        return plot_spectra(spectra, self.front_end.centres(), PERIOD, title)

    def _samples(self, audio: Audio) -> tuple[np.ndarray, float]:
        if isinstance(audio, str | Path):
            path = Path(audio)
            if holds_features(path):
                raise InputError("it holds features, from which no audio can be made")
            if path.suffix.lower() in RAW:
                rate = RAW_RATES.get(path.suffix.lower(), self.front_end.rate)
                return read_any_audio(path, rate, channel=self.audio_channel), rate
        return read_original(audio, self.audio_channel)

    @torch.no_grad()
    def _estimate(self, features: np.ndarray, source: object) -> tuple[np.ndarray, np.ndarray]:
        """The clean features ``(T, 14)``, and their log SNR ``(T, 24)`` in each band."""
        means = self.prior.components().mean
        speech = np.tile(means[means[:, LOG_ENERGY].argmin()].numpy(force=True), (len(features), 1))
        log_snr = np.full((len(features), BANDS + 1), 10.0)
        heard = np.flatnonzero(audible(features))
        if not len(heard):
            return speech, log_snr
        energy = features[heard, LOG_ENERGY]
        parts = self.prior, self.observation, self.network
        cleaner = Cleaner(*parts, self.cleaning, self._gain(energy, means))
        runs, unfamiliar = segments(energy, _SEGMENT), 0.0
        for run in tqdm(
            runs, leave=False, unit="segment", disable=None if len(runs) > 20 else True
        ):
            frames = heard[run]
            y = torch.from_numpy(features[frames]).to(self.device)
            estimate = cleaner(y, noise_frames(energy[run]))
            ratios = (estimate.speech - estimate.noise) @ self.observation.to_bands.T
            speech[frames], log_snr[frames] = (
                x.numpy(force=True) for x in (estimate.speech, ratios)
            )
            unfamiliar += estimate.unfamiliar * len(frames) / len(heard)
        if source and unfamiliar > 0.5:
            warn_of(source, _UNFAMILIAR)
        return speech, log_snr

    def _gain(self, energy: np.ndarray, means: Tensor) -> float:
        """How much louder the recording's speech is than the model's, in log power."""
        levels, order = means[:, LOG_ENERGY].sort()
        usual = levels[(self.prior.weights[order].cumsum(0) < _LOUD).sum()]
        quiet, loud = np.quantile(energy, [0.1, _LOUD])
        return float(loud + np.log1p(-min(np.exp(quiet - loud), 0.9)) - usual)
