"""Rival networks, with the hybrid's own features, augmentation, optimiser and ensemble."""

from torch import Tensor, nn
from torch.nn.functional import pad

from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.nn.encoders import Dropout, Encoder, RecurrentEncoder, keep_all
from hybrid_ssm.tasks.inversion.hybrid.model import HybridModel
from hybrid_ssm.tasks.inversion.hybrid.network import HybridNetwork
from hybrid_ssm.tasks.inversion.hybrid.system import Hybrid
from hybrid_ssm.tasks.inversion.model import Batch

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
    def make_network(self, encoder: Encoder) -> HybridNetwork:
        whole = super().make_network(encoder)
        return Unfused(whole.encoder, whole.dynamics, len(self.channels), whole.smooth)


class Ablation(Hybrid):
    """The hybrid without its state-space layer."""

    name, model_type = "ablation", UnfusedModel


class Direct(nn.Module):
    """An encoder, and a linear map from its units to the means and the variances."""

    def __init__(self, encoder: Encoder, channels: int) -> None:
        super().__init__()
        self.encoder, self.exit = encoder, nn.Linear(encoder.entry.out_features, 2 * channels)

    hidden_matrices = HybridNetwork.hidden_matrices

    def forward(self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all) -> Moments:
        hidden = self.encoder(features, dropout, valid_frames(lengths, features.shape[1]))
        means, log_variances = self.exit(hidden).chunk(2, -1)
        return means, log_variances.clamp(-8, 8).exp()


class RecurrentModel(HybridModel):
    """Beside self-supervised layers it has no network on the cepstra alone, which would cost it."""

    def view_sizes(self) -> list[int]:
        return super().view_sizes()[bool(self.layer_scales) :]

    def views(self, batch: Batch) -> list[Tensor]:
        return super().views(batch)[bool(self.layer_scales) :]

    def make_encoder(self, inputs: int) -> Encoder:
        return RecurrentEncoder(inputs, self.settings["width"], self.context)

    def make_network(self, encoder: Encoder) -> Direct:
        return Direct(encoder, len(self.channels))


class BLSTM(Hybrid):
    """Of the settings that shape a network, it takes ``width`` and ``context``."""

    name, model_type = "blstm", RecurrentModel
