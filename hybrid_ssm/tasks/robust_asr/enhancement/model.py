"""The trained enhancer: a model of clean speech, and the estimate that it gives of noisy speech."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.errors import NumericalError, naming
from hybrid_ssm.features.etsi import BANDS, LOG_ENERGY, PERIOD, SIZE, audible, holds_features
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.audio.raw import read_any_audio
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_audio
from hybrid_ssm.tasks.robust_asr.enhancement.channels import each_channel
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaner, Cleaning
from hybrid_ssm.tasks.robust_asr.enhancement.held import held_frames
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.network import NoiseNetwork
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior
from hybrid_ssm.tasks.robust_asr.enhancement.suppression import BandRatios, suppress
from hybrid_ssm.tasks.robust_asr.model import CepstralModel, Speech
from hybrid_ssm.tasks.robust_asr.pauses import is_steady, noise_frames, segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEGMENT = 800  # frames that share one estimate of the noise
_LOUD = 0.97  # the quantile of the log energy that stands for a recording's level
_FAINT = 1.0  # in log energy: a segment this far below that level may be babble, and not the talker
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
        A held voice, which only audio shows, keeps its spectra.
        """
        if isinstance(speech, np.ndarray):  # scoring passes these in bulk, and wants no warnings
            return self._estimate(self.features(speech), None)[0]
        rate, name = self.front_end.rate, audio_name(speech)
        with naming(name):
            if not isinstance(speech, str | Path):
                return self._from_samples(read_audio(speech, rate, self.audio_channel), name)[0]
            if holds_features(path := Path(speech)):
                return self._estimate(self.features(path), name)[0]
            return self._from_samples(read_any_audio(path, rate, None, self.audio_channel), name)[0]

    def enhance_audio(self, audio: Audio) -> tuple[np.ndarray, float]:
        """A file or ``(samples, sample_rate)`` with less noise: ``(N,)``, or ``(N, channels)``.

        It keeps the input's channels, length, timing, level and rate, which comes second. Each
        channel is enhanced by itself. A timecode is left as it is, and so is every channel but
        ``audio_channel``, if that is set.
        """
        columns, own_rate = [], self.front_end.rate
        with naming(name := audio_name(audio)):
            for samples, rate, wanted in each_channel(audio, self.audio_channel, own_rate):
                if wanted:
                    ratios = self._from_samples(read_audio((samples, rate), own_rate), name)[1]
                columns.append(suppress(samples, rate, ratios) if wanted else samples)
        return np.column_stack(columns) if len(columns) > 1 else columns[0], rate

    def draw(self, features: dict[str, np.ndarray], title: str = "") -> "Figure":
        """The spectra that the named ``features (T, 14)`` stand for, one above the other."""
        from hybrid_ssm.tasks.robust_asr.enhancement.plots import plot_spectra

        spectra = {name: self.front_end.decibels(values) for name, values in features.items()}
        return plot_spectra(spectra, self.front_end.centres(), PERIOD, title)

    def _from_samples(self, samples: np.ndarray, source: object) -> tuple[np.ndarray, BandRatios]:
        """The clean features and the bands' ratios, of ``samples (N,)`` at the front end's rate."""
        features = self.front_end(samples)
        held = held_frames(samples, self.front_end.rate, features)
        speech, log_snr = self._estimate(features, source, held)
        times = PERIOD * (np.arange(len(features)) + 1.25)
        return speech, BandRatios(log_snr[:, :BANDS], held, times, self.front_end.centres())

    @torch.no_grad()
    def _estimate(
        self, features: np.ndarray, source: object, held: np.ndarray | bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The clean features ``(T, 14)``, and their log SNR ``(T, 24)`` in each band.

        The filters never see digital silence, nor the frames ``held (T,)``.
        """
        means = self.prior.components().mean
        speech = np.tile(means[means[:, LOG_ENERGY].argmin()].numpy(force=True), (len(features), 1))
        log_snr = np.full((len(features), BANDS + 1), 10.0)
        sounding = audible(features)
        if not (total := sounding.sum()):
            return speech, log_snr
        energy, held = features[:, LOG_ENERGY], held & sounding
        heard = np.flatnonzero(sounding & ~held)
        runs = [heard[run] for run in segments(energy[heard], _SEGMENT) if len(heard)]
        background = np.zeros_like(sounding)
        for frames in runs:
            background[frames] = len(frames) < total and is_steady(energy[frames])
        spoken = sounding & ~background if (sounding & ~background).any() else sounding
        level = np.quantile(energy[spoken], _LOUD)
        gain = self._gain(level, energy[spoken & ~held], means)
        cleaner = Cleaner(self.prior, self.observation, self.network, self.cleaning, gain)
        speech[held] = features[held] - cleaner.start.mean.numpy(force=True)
        unfamiliar = 0.0
        for frames in tqdm(runs, leave=False, unit="segment", disable=None, delay=3):
            y = torch.from_numpy(features[frames]).to(self.device)
            if background[frames[0]]:
                estimate = cleaner.background(y)
            else:
                loud = np.quantile(energy[frames], _LOUD) > level - _FAINT
                estimate = cleaner(y, noise_frames(energy[frames]), hand_on=loud)
            ratios = (estimate.speech - estimate.noise) @ self.observation.to_bands.T
            speech[frames], log_snr[frames] = (
                x.numpy(force=True) for x in (estimate.speech, ratios)
            )
            unfamiliar += estimate.unfamiliar * len(frames) / total
        if not (np.isfinite(speech).all() and np.isfinite(log_snr).all()):
            raise NumericalError("the enhancer's estimate is not finite: is the model damaged?")
        if source and unfamiliar > 0.5:
            warn_of(source, _UNFAMILIAR)
        return speech, log_snr

    def _gain(self, level: float, energy: np.ndarray, means: Tensor) -> float:
        """How much louder than the model's the speech is, in log power.

        Its ``level`` includes the noise, which the quiet ones among the frames' ``energy`` show.
        """
        levels, order = means[:, LOG_ENERGY].sort()
        usual = levels[(self.prior.weights[order].cumsum(0) < _LOUD).sum()]
        noise = np.exp(np.quantile(energy, 0.1) - level) if len(energy) else 0
        return float(level + np.log1p(-min(noise, 0.9)) - usual)
