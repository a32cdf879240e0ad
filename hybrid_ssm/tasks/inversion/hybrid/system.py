"""Articulatory inversion by a neural encoder and a state-space model, trained as one."""

from typing import Any

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.track import Track
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.hybrid.augmentation import Augmentation
from hybrid_ssm.tasks.inversion.hybrid.encoder import ConvEncoder
from hybrid_ssm.tasks.inversion.hybrid.network import HybridNetwork, ModalDynamics
from hybrid_ssm.tasks.inversion.hybrid.neural import NeuralInverter
from hybrid_ssm.tasks.inversion.hybrid.stream import Stream, follow_whole


class Hybrid(NeuralInverter):
    """Convolutions give evidence on hidden chains, and a Kalman smoother fuses it.

    Args:
        width: the units in a layer of the encoder.
        dilations: for each of its layers, the frames between the three taps.
        chains: the hidden chains, each with a position and a velocity.
        modes: the sets of targets and time constants that the encoder chooses among.
        look_ahead: makes the model causal, using at most this many seconds of later audio.
        members: networks on the cepstra, and on each self-supervised layer. Time grows with them.
        learning_rate: that of the first steps.
        weight_decay: that of the encoder's matrices.
        augmentation: how training alters its data.
        patience: stop after this many epochs without a lower validation error; 0 never stops.
    """

    name = "hybrid"

    def __init__(
        self,
        width: int = 96,
        dilations: tuple[int, ...] = (1, 2, 4, 1),
        chains: int = 32,
        modes: int = 8,
        look_ahead: float | None = None,
        members: int = 1,
        learning_rate: float = 0.02,
        weight_decay: float = 0.4,
        augmentation: Augmentation = Augmentation(),
        patience: int = 0,
    ) -> None:
        super().__init__(members, learning_rate, weight_decay, augmentation, patience)
        for name, value in {"width": width, "chains": chains, "modes": modes}.items():
            require(value >= 1, name, "1 or more", value)
        require(min(dilations, default=1) >= 1, "dilations", "numbers from 1 up", dilations)
        self.width, self.dilations, self.chains, self.modes = width, dilations, chains, modes
        self.look_ahead = look_ahead

    def make_network(self, inputs: int) -> HybridNetwork:
        encoder = ConvEncoder(inputs, self.width, self.dilations, self._frames_ahead())
        dynamics = ModalDynamics(self.modes, self.chains, self.front_end.shift)
        return HybridNetwork(encoder, dynamics, len(self.channels), self.look_ahead is None)

    @property
    def latency(self) -> float:
        """The seconds of audio after a frame's time that a causal model needs for that frame."""
        self._require_causal()
        samples = self.front_end.frame / 2 + self.networks[0].encoder.ahead * self.front_end.hop
        return samples / self.front_end.rate

    def stream(self, sample_rate: float) -> Stream:
        """Start inverting audio that arrives in chunks."""
        self._require_causal()
        return Stream(self, sample_rate)

    def follow(self, frames: dict[str, Any], **options: Any) -> Track:
        if self.look_ahead is None:
            return super().follow(frames, **options)
        return follow_whole(self, frames["features"])

    def _require_causal(self) -> None:
        if self.look_ahead is None:
            raise InputError(
                "this model needs whole files: train inversion_hybrid_causal to stream"
            )

    def _frames_ahead(self) -> int | None:
        if self.look_ahead is None:
            return None
        if self.description["ssl"] or not self.front_end.causal:
            raise InputError(
                "model.look_ahead needs data.front_end.causal and no data.ssl, "
                "as in the config inversion_hybrid_causal"
            )
        half = self.front_end.frame / 2 / self.front_end.rate
        enough = half <= self.look_ahead <= 60
        require(enough, "look_ahead", f"{half:g} s (half a window) to 60 s", self.look_ahead)
        return int((self.look_ahead - half) * self.front_end.rate / self.front_end.hop + 1e-9)
