"""What the three speech coders share: the bank of predictors, the encoder and the decoders."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features import lpc
from hybrid_ssm.formats.audio.reader import Audio, read_audio
from hybrid_ssm.inference.markov.modulated import MarkovModulated, modulated_smoother, plug_in
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.learning.noisy_chain import fit_chain, rough_noise
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.message import Message, in_pieces
from hybrid_ssm.tasks.coding.predictors import PredictorBank
from hybrid_ssm.training.model import Model

DECODERS = ("plug-in", "filter", "smoother")

_HEADROOM = 2.0  # a vocoder's pulses have higher peaks than speech
_PROBE = 1 << 16  # samples from which a receiver learns its channel


@dataclass
class Speech:
    """``samples (N,)`` without their mean, and the ``correlations (T, p + 1)`` of their frames.

    ``groups (T,)`` says which modes each frame may take, and ``side`` is what is sent as it is.
    """

    samples: np.ndarray
    correlations: Tensor
    groups: Tensor
    side: dict[str, Tensor]


class Coder(Model):
    """Switched linear prediction. A subclass gives `describe_excitation` and `excitation`."""

    options: ClassVar[tuple[str, ...]] = ()  # what `decode` passes on to `excitation`

    def __init__(self, description: AudioDescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.rate, self.audio_channel = description["rate"], description.get("audio_channel")
        self.order, self.floor, self.caution = (settings[k] for k in ("order", "floor", "caution"))
        self.hop = round(settings["frame"] * self.rate)
        self.bank = PredictorBank(self.groups(settings), self.order, self.hop)

    def groups(self, settings: Mapping[str, Any]) -> list[int]:
        """The group of each mode. A frame takes only the modes of its own."""
        return [0] * settings["modes"]

    def describe_excitation(
        self, speech: Speech, modes: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """A message's ``excitation`` and ``side``, for speech whose frames have ``modes (T,)``."""
        raise NotImplementedError

    def excitation(self, message: Message, decoder: str, **options: Any) -> Tensor:
        """``(T * hop, m)``: the input of the synthesis filter, as this decoder estimates it."""
        raise NotImplementedError

    def gains(self) -> Tensor:
        """``(K, m)``: how strongly each mode takes each input."""
        return torch.ones_like(self.bank.levels)[:, None]

    @torch.no_grad()
    def encode(self, audio: Audio) -> Message:
        """The message for a file, or for ``(samples, sample_rate)``."""
        samples = read_audio(audio, self.rate, self.audio_channel)
        speech = self.analyse(samples)
        modes = self.choose_modes(speech)
        levels = self.bank.levels[modes].repeat_interleave(self.hop)[: len(samples)]
        offset, peak = float(samples.mean(dtype=float)), float(abs(speech.samples).max())
        return Message(levels, *self.describe_excitation(speech, modes), offset, peak)

    @torch.no_grad()
    def decode(
        self,
        message: Message,
        decoder: str = "smoother",
        *,
        lag: float = 0.01,
        chain: NoisyChain | None = None,
        **options: Any,
    ) -> np.ndarray:
        """Samples ``(N,)`` at ``self.rate``.

        Args:
            message: as it was received.
            decoder: ``"plug-in"``, ``"filter"`` or ``"smoother"``.
            lag: how many seconds the smoother looks ahead.
            chain: the modes' channel, as from `estimate_channel`; by default the true one.
            options: CELP takes ``viterbi``, and the vocoder ``mean_only``.
        """
        require(decoder in DECODERS, "decoder", " or ".join(DECODERS), decoder)
        require(0 <= lag <= 1, "lag", "0 to 1 seconds", lag)
        for name in options.keys() - self.options:
            raise InputError(f"{name}: not an option of this coder")
        chain = chain or self.bank.chain(message.channel_noise)
        model = MarkovModulated.from_predictors(self.bank.predictors, self.gains(), chain)
        y = message.levels[None]
        u = self.excitation(message, decoder, **options)[None, : y.shape[1]]
        if decoder == "plug-in":
            # Flitting between stable filters can be unstable, so this decoder has to saturate.
            limit = _HEADROOM * message.peak
            means = plug_in(model, y, u, full_state=False).clamp(-limit, limit)
        else:
            ahead = round(lag * self.rate) if decoder == "smoother" else 0
            means = modulated_smoother(model, y, u, lag=ahead, full_state=False)
        return means[0, :, 0].numpy(force=True) + message.offset

    def estimate_channel(self, message: Message) -> NoisyChain:
        """The transitions, levels and noise that Baum-Welch finds in the first received levels."""
        y = message.levels[:_PROBE]
        return fit_chain(self.bank.chain(max(rough_noise(y), 1e-3)), y[None])

    def analyse(self, samples: np.ndarray) -> Speech:
        """What the encoder measures in ``samples (N,)``."""
        centred = samples.astype(float) - samples.mean(dtype=float)
        r = self.tensor(lpc.correlations(centred, self.rate, self.hop, self.order, self.floor))
        return Speech(centred, r, r.new_zeros(len(r), dtype=torch.int64), {})

    def choose_modes(self, speech: Speech) -> Tensor:
        """``(T,)``: the mode of each frame."""
        r, power = speech.correlations, lpc.loudness(speech.samples, self.rate, self.hop) ** 2
        risk_weights = self.tensor(self.caution * power / (power.mean() or 1))
        return in_pieces(
            lambda t: self.bank.minimum_risk_modes(r[t], speech.groups[t], risk_weights[t]),
            torch.arange(len(risk_weights), device=self.device),
            self.bank.transition.numel(),
        )

    def residual(self, speech: Speech, modes: Tensor) -> Tensor:
        """``(T, hop)``: the prediction error in ``modes (T,)``."""
        predictors = self.bank.predictors[modes].numpy(force=True)
        return self.tensor(lpc.residual(speech.samples, predictors, self.hop))

    def tensor(self, array: np.ndarray) -> Tensor:
        """An array, where the parameters are."""
        return torch.from_numpy(array).to(self.device)

    def initialise(self, recordings: list[np.ndarray]) -> None:
        """Set the starting point from some recordings' samples."""
        utterances = [self.analyse(samples) for samples in recordings]
        if not any(speech.samples.any() for speech in utterances):
            raise InputError("data.root: the training audio holds only silence")
        r = torch.cat([speech.correlations for speech in utterances])
        groups = torch.cat([speech.groups for speech in utterances])
        self.bank.initialise(r, groups, torch.initial_seed())

    def expect(self, recordings: list[np.ndarray]) -> Statistics:
        """The statistics of some recordings' samples."""
        utterances = [self.analyse(samples) for samples in recordings]
        parts = [self.bank.expect(speech.correlations, speech.groups) for speech in utterances]
        for part, more in zip(parts, self.expect_excitation(utterances), strict=True):
            part |= more
        return {name: torch.stack([part[name] for part in parts]).sum(0) for name in parts[0]}

    def expect_excitation(self, utterances: list[Speech]) -> list[Statistics]:
        """Each utterance's statistics for what the coder learns besides the bank."""
        return [{} for _ in utterances]

    def maximise(self, statistics: Statistics) -> None:
        """The M-step."""
        self.bank.maximise(statistics)
