"""A trained neural hybrid: an ensemble of encoders, each with its Kalman smoother."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.self_supervised import layer_sizes
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.nn.encoders import ConvEncoder, Encoder, RecurrentEncoder
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.hybrid.network import HybridNetwork, ModalDynamics
from hybrid_ssm.tasks.inversion.hybrid.stream import Stream, track_whole
from hybrid_ssm.tasks.inversion.model import Batch, InversionModel, pool


class HybridModel(InversionModel):
    """``members`` networks on the cepstra, and as many on them with each self-supervised layer.

    Apart they make different errors, and together fewer than one on all. Settings as for `Hybrid`.
    """

    def __init__(
        self,
        description: EMADescription,
        width: int,
        dilations: Sequence[int],
        chains: int,
        modes: int,
        look_ahead: float | None,
        members: int,
        context: float = 0.0,
        recurrent: bool = False,
        cepstral_weight: float = 1.0,
    ) -> None:
        super().__init__(description)
        self.width, self.dilations, self.chains, self.modes = width, tuple(dilations), chains, modes
        self.look_ahead, self.members, self.cepstral_weight = look_ahead, members, cepstral_weight
        self.context = math.ceil(context / self.front_end.shift) if look_ahead is None else 0
        self.overlap = max(self.overlap, self.context)
        self.layer_scales: Any = nn.ModuleList(map(Standardiser, layer_sizes(description["ssl"])))
        self.networks: Any = nn.ModuleList(
            self.make_network(self.make_encoder(size, recurrent))
            for _ in range(members)
            for size in self.view_sizes()
        )
        self.requires_grad_(False)

    def view_sizes(self) -> list[int]:
        """The size of a frame in each of the `views`."""
        layers = (len(scale.mean) for scale in self.layer_scales)
        return [self.front_end.size + size for size in (0, *layers)]

    def make_encoder(self, inputs: int, recurrent: bool) -> Encoder:
        """An encoder for features of this size. On the cepstra alone, LSTMs would overfit."""
        if recurrent and inputs > self.front_end.size:
            return RecurrentEncoder(inputs, self.width, self.context)
        return ConvEncoder(inputs, self.width, self.dilations, self._frames_ahead(), self.context)

    def make_network(self, encoder: Encoder) -> nn.Module:
        """One network of the ensemble."""
        dynamics = ModalDynamics(self.modes, self.chains, self.front_end.shift)
        return HybridNetwork(encoder, dynamics, len(self.channels), self.look_ahead is None)

    def views(self, batch: Batch) -> list[Tensor]:
        """The inputs ``(B, T, D)`` of a member's networks: standardised, float32, zero-padded."""
        views = [self.feature_scale(batch["features"]).float()]
        for layer, scale in enumerate(self.layer_scales):
            centred = batch["embedding"][:, :, layer, : len(scale.mean)] - scale.mean.float()
            views.append(torch.cat([views[0], centred.div_(scale.std.float())], -1))
        padding = ~valid_frames(batch["lengths"], views[0].shape[1])[..., None]
        return [view.masked_fill_(padding, 0) for view in views]

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """The ensemble's estimate; or that of one alone, if the batch names a ``member``."""
        views = self.views(batch)
        members = batch["member"][:1] if "member" in batch else range(self.members)
        networks = [self.networks[m * len(views) + v] for m in members for v in range(len(views))]
        pairs = zip(networks, cycle(views))
        return self.combine([network(view, batch["lengths"]) for network, view in pairs])

    def combine(self, estimates: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """One mean and variance from those of each member's networks.

        Cross-fitting calibrates the members one by one. Their errors then include what they would
        disagree about, so their disagreement is not added again.
        """
        sizes = self.view_sizes()
        weights = [self.cepstral_weight if size == self.front_end.size else 1 for size in sizes]
        starts = range(0, len(estimates), len(sizes))
        members = [pool(estimates[at : at + len(sizes)], weights) for at in starts]
        if not self.description.get("folds"):
            return pool(members)
        means, variances = (torch.stack(part).mean(0) for part in zip(*members, strict=True))
        return means, variances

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

    def track(self, frames: dict[str, Any], **options: Any) -> Track:
        if self.look_ahead is None:
            return super().track(frames, **options)
        return track_whole(self, frames["features"])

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
