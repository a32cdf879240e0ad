"""What the three speech coders share: the bank of predictors, the decoders and the scoring."""

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features import lpc
from hybrid_ssm.formats.audio.reader import Audio, read_audio
from hybrid_ssm.inference.markov.modulated import MarkovModulated, modulated_smoother, plug_in
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain
from hybrid_ssm.learning.noisy_chain import fit_chain, rough_noise
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.message import Message, in_pieces, require_noise
from hybrid_ssm.tasks.coding.predictors import PredictorBank, envelope
from hybrid_ssm.tasks.coding.quality import SpeechQuality
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECODERS = ("plug-in", "filter", "smoother")

_HEADROOM = 2.0  # a vocoder's pulses have higher peaks than speech
_LISTENING = 10  # seconds of audio that go to TensorBoard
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


class Codec(EMSystem):
    """Switched linear prediction. A subclass gives `describe_excitation` and `excitation`."""

    needs = AudioDescription
    exact = True
    sample_frames = 1_000_000
    options: ClassVar[tuple[str, ...]] = ()  # what `decode` passes on to `excitation`

    def __init__(
        self,
        modes: int,
        order: int,
        frame: float,
        floor: float,
        caution: float,
        channel_noise: float,
    ) -> None:
        super().__init__()
        require(1 <= modes <= 256, "modes", "1 to 256", modes)
        require(1 <= order <= 64, "order", "1 to 64", order)
        require(0.001 <= frame <= 0.1, "frame", "0.001 to 0.1 seconds", frame)
        require(1e-9 <= floor <= 1, "floor", "a share from 1e-9 to 1", floor)
        require(0 <= caution <= 1e6, "caution", "0 to 1e6", caution)
        require_noise("channel_noise", channel_noise)
        self.order, self.frame, self.floor = order, frame, floor
        self.caution, self.channel_noise = caution, channel_noise
        self.groups = [0] * modes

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
        samples = read_audio(audio, self.rate)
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
            raise InputError(f"{name}: a {self.name} model has no such option")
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
        power = lpc.loudness(speech.samples, self.rate, self.hop) ** 2
        stakes = self.tensor(self.caution * power / (power.mean() or 1))
        return in_pieces(
            lambda t: self.bank.choose(speech.correlations[t], speech.groups[t], stakes[t]),
            torch.arange(len(stakes), device=self.device),
            self.bank.transition.numel(),
        )

    def residual(self, speech: Speech, modes: Tensor) -> Tensor:
        """``(T, hop)``: the prediction error in ``modes (T,)``."""
        predictors = self.bank.predictors[modes].numpy(force=True)
        return self.tensor(lpc.residual(speech.samples, predictors, self.hop))

    def tensor(self, array: np.ndarray) -> Tensor:
        """An array, where the parameters are."""
        return torch.from_numpy(array).to(self.device)

    def build(self, description: dict[str, Any]) -> None:
        self.rate: int = description["rate"]
        self.hop = round(self.frame * self.rate)
        self.bank = PredictorBank(self.groups, self.order, self.hop)

    def initialise(self, sample: list[Batch]) -> None:
        utterances = [self.analyse(samples) for batch in sample for samples in _unpadded(batch)]
        if not any(speech.samples.any() for speech in utterances):
            raise InputError("data.root: the training audio holds only silence")
        r = torch.cat([speech.correlations for speech in utterances])
        groups = torch.cat([speech.groups for speech in utterances])
        self.bank.initialise(r, groups, torch.initial_seed())

    def expect(self, batch: Batch) -> Statistics:
        utterances = [self.analyse(samples) for samples in _unpadded(batch)]
        parts = [self.bank.expect(speech.correlations, speech.groups) for speech in utterances]
        for part, more in zip(parts, self.expect_excitation(utterances), strict=True):
            part |= more
        return {name: torch.stack([part[name] for part in parts]).sum(0) for name in parts[0]}

    def expect_excitation(self, utterances: list[Speech]) -> list[Statistics]:
        """Each utterance's statistics for what the coder learns besides the bank."""
        return [{} for _ in utterances]

    def maximise(self, statistics: Statistics) -> None:
        self.bank.maximise(statistics)

    def log_prior(self) -> Tensor:
        return self.bank.log_prior()

    def make_metric(self) -> SpeechQuality:
        return SpeechQuality(self.rate, ["clean channel", *DECODERS])

    def assess(self, batch: Batch) -> None:
        for name, samples in zip(batch["name"], _unpadded(batch), strict=True):
            for version, decoded in self._versions(name, samples).items():
                self.metric.update(version, self.tensor(decoded), self.tensor(samples))

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.tasks.coding.plots import plot_envelopes, plot_errors

        samples = _unpadded(batch)[0][: _LISTENING * self.rate]
        versions = self._versions(batch["name"][0], samples)
        stage = "test" if self.trainer.testing else "val"
        for name, audio in {"original": samples, **versions}.items():
            tag = f"{stage}_audio/{name.replace(' ', '_')}"
            self.board.add_audio(tag, audio.clip(-1, 1)[None], self.epochs_done, self.rate)
        spectra = envelope(self.bank.predictors[self.bank.levels.argsort()], 512)
        return {
            "predictors": plot_envelopes(spectra.numpy(force=True), self.rate),
            "errors": plot_errors(samples, versions, self.rate),
        }

    def _versions(self, name: str, samples: np.ndarray) -> dict[str, np.ndarray]:
        """An utterance through each decoder, with noise that depends on its name alone."""
        sent = self.encode((samples, self.rate))
        received = sent.through(self.channel_noise, seed=zlib.crc32(name.encode(errors="replace")))
        versions = {"clean channel": self.decode(sent, "filter")}
        return versions | {decoder: self.decode(received, decoder) for decoder in DECODERS}


def _unpadded(batch: Batch) -> list[np.ndarray]:
    pairs = zip(batch["features"], batch["lengths"], strict=True)
    return [samples[:length].numpy(force=True) for samples, length in pairs]
