"""Rival networks, with the hybrid's own features, augmentation, optimiser and ensemble."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.tasks.inversion.hybrid.encoder import Dropout, SlowContext, keep_all
from hybrid_ssm.tasks.inversion.hybrid.model import HybridModel
from hybrid_ssm.tasks.inversion.hybrid.network import HybridNetwork
from hybrid_ssm.tasks.inversion.hybrid.system import Hybrid

Moments = tuple[Tensor, Tensor]


class Unfused(HybridNetwork):
    """The encoder's evidence goes straight to the positions."""

    def forward(self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all) -> Moments:
        margins = self.encoder.behind, self.encoder.ahead
        valid = valid_frames(lengths, features.shape[1])
        chains = self.evidence(pad(features, (0, 0, *margins)), dropout, valid)
        # The optimiser expects a gradient for every parameter.
        unused = 0 * (chains.target + chains.q)
        return self.positions(chains.y + unused, chains.r)


class UnfusedModel(HybridModel):
    def make_network(self, inputs: int) -> HybridNetwork:
        whole = super().make_network(inputs)
        return Unfused(whole.encoder, whole.dynamics, len(self.channels), whole.smooth)


class Ablation(Hybrid):
    """The hybrid without its state-space layer."""

    name, model_type = "ablation", UnfusedModel


class Recurrent(nn.Module):
    """A dense layer, any slow context, two bidirectional LSTM layers, means and variances."""

    def __init__(self, inputs: int, channels: int, width: int, context: int) -> None:
        super().__init__()
        self.entry, self.exit = nn.Linear(inputs, width), nn.Linear(width, 2 * channels)
        self.slow = SlowContext(width, context) if context else None
        self.layers = nn.ModuleList(
            nn.LSTM(width, width // 2, batch_first=True, bidirectional=True) for _ in range(2)
        )

    def hidden_matrices(self) -> list[Tensor]:
        return [self.entry.weight, *(p for p in self.layers.parameters() if p.ndim == 2)]

    def forward(self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all) -> Moments:
        T = features.shape[1]
        if not torch.is_grad_enabled() and lengths.min() < T:  # keep the padding out of the scores
            alone = [self(x[None, :n], n[None]) for x, n in zip(features, lengths, strict=True)]
            means, variances = (
                torch.cat([pad(part, (0, 0, 0, T - part.shape[1]), value=1.0) for part in each])
                for each in zip(*alone, strict=True)
            )
            return means, variances
        hidden = gelu(self.entry(features))
        if self.slow:
            hidden = self.slow(hidden, valid_frames(lengths, T))
        for layer in self.layers:
            hidden = layer(dropout(hidden))[0]
        means, log_variances = self.exit(dropout(hidden)).chunk(2, -1)
        return means, log_variances.clamp(-8, 8).exp()


class RecurrentModel(HybridModel):
    def make_network(self, inputs: int) -> Recurrent:
        return Recurrent(inputs, len(self.channels), self.width, self.context)


class BLSTM(Hybrid):
    """Of the settings that shape a network, it takes ``width`` and ``context``."""

    name, model_type = "blstm", RecurrentModel
