"""A trained neural hybrid: an ensemble of encoders, each with its Kalman smoother."""

import math
from collections.abc import Mapping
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
from hybrid_ssm.tasks.inversion.hybrid.stream import Stream
from hybrid_ssm.tasks.inversion.model import Batch, InversionModel, pool


class HybridModel(InversionModel):
    """``members`` networks on the cepstra, and as many on them with each self-supervised layer.

    Apart they make different errors, and together fewer than one on all. Settings as for `Hybrid`.
    """

    def __init__(self, description: EMADescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.settings, self.members = settings, settings["members"]
        self.causal = settings["look_ahead"] is not None
        self.context = 0 if self.causal else math.ceil(settings["context"] / self.front_end.shift)
        self.overlap = max(self.overlap, self.context)
        self.layer_scales: Any = nn.ModuleList(map(Standardiser, layer_sizes(description["ssl"])))
        self.networks: Any = nn.ModuleList(
            self.make_network(self.make_encoder(size))
            for _ in range(self.members)
            for size in self.view_sizes()
        )
        self.requires_grad_(False)

    def view_sizes(self) -> list[int]:
        """The size of a frame in each of the `views`."""
        layers = (len(scale.mean) for scale in self.layer_scales)
        return [self.front_end.size + size for size in (0, *layers)]

    def make_encoder(self, inputs: int) -> Encoder:
        """An encoder for features of this size. On the cepstra alone, LSTMs would overfit."""
        width, dilations = self.settings["width"], tuple(self.settings["dilations"])
        if self.settings["recurrent"] and inputs > self.front_end.size:
            return RecurrentEncoder(inputs, width, self.context)
        return ConvEncoder(inputs, width, dilations, self._frames_ahead(), self.context)

    def make_network(self, encoder: Encoder) -> nn.Module:
        """One network of the ensemble."""
        sizes = self.settings["modes"], self.settings["chains"]
        dynamics = ModalDynamics(*sizes, self.front_end.shift)
        return HybridNetwork(encoder, dynamics, len(self.channels), not self.causal)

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
        sizes, cepstral = self.view_sizes(), self.settings["cepstral_weight"]
        weights = [cepstral if size == self.front_end.size else 1 for size in sizes]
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
        return Stream(self, self.networks, self.combine, sample_rate)

    def track(self, frames: dict[str, Any], **options: Any) -> Track:
        if not self.causal:
            return super().track(frames, **options)
        return Stream(self, self.networks, self.combine, self.front_end.rate).advance(
            frames["features"], last=True
        )

    def _require_causal(self) -> None:
        if not self.causal:
            raise InputError(
                "this model needs whole files: train inversion_hybrid_causal to stream"
            )

    def _frames_ahead(self) -> int | None:
        if (seconds := self.settings["look_ahead"]) is None:
            return None
        if self.description["ssl"] or not self.front_end.causal:
            raise InputError(
                "model.look_ahead needs data.front_end.causal and no data.ssl, "
                "as in the config inversion_hybrid_causal"
            )
        half = self.front_end.frame / 2 / self.front_end.rate
        enough = half <= seconds <= 60
        require(enough, "look_ahead", f"{half:g} s (half a window) to 60 s", seconds)
        return int((seconds - half) * self.front_end.rate / self.front_end.hop + 1e-9)
