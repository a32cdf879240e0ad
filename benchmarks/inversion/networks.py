"""Rival networks, with the hybrid's own features, augmentation, optimiser and ensemble."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from hybrid_ssm.tasks.inversion.hybrid.encoder import Dropout, keep_all
from hybrid_ssm.tasks.inversion.hybrid.model import HybridModel
from hybrid_ssm.tasks.inversion.hybrid.network import HybridNetwork
from hybrid_ssm.tasks.inversion.hybrid.system import Hybrid

Moments = tuple[Tensor, Tensor]


class Unfused(HybridNetwork):
    """The encoder's evidence goes straight to the positions."""

    def forward(self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all) -> Moments:
        margins = self.encoder.behind, self.encoder.ahead
        chains = self.evidence(pad(features, (0, 0, *margins)), dropout)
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
    """A dense layer, two bidirectional LSTM layers, and one variance for all frames."""

    def __init__(self, inputs: int, channels: int, width: int = 128) -> None:
        super().__init__()
        self.entry, self.exit = nn.Linear(inputs, width), nn.Linear(width, channels)
        self.layers = nn.ModuleList(
            nn.LSTM(width, width // 2, batch_first=True, bidirectional=True) for _ in range(2)
        )

    def hidden_matrices(self) -> list[Tensor]:
        return [self.entry.weight, *(p for p in self.layers.parameters() if p.ndim == 2)]

    def forward(self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all) -> Moments:
        if not torch.is_grad_enabled() and len(features) > 1:  # keep the padding out of the scores
            alone = [
                self(x[None, :n], n[None])[0][0] for x, n in zip(features, lengths, strict=True)
            ]
            means = nn.utils.rnn.pad_sequence(alone, batch_first=True)
        else:
            hidden = gelu(self.entry(features))
            for layer in self.layers:
                hidden = layer(dropout(hidden))[0]
            means = self.exit(dropout(hidden))
        return means, torch.ones_like(means)


class RecurrentModel(HybridModel):
    def make_network(self, inputs: int) -> Recurrent:
        return Recurrent(inputs, len(self.channels))


class BLSTM(Hybrid):
    """At a constant variance, the hybrid's loss is the squared error."""

    name, model_type = "blstm", RecurrentModel
