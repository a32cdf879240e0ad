"""The neural hybrid: an encoder's evidence, fused by learned dynamics."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.nn.encoders import Dropout, Encoder, keep_all
from hybrid_ssm.tasks.inversion.hybrid.chains import Chains, fuse

# Time constants at the start, in seconds: gestures, and the posture that outlasts them.
_FASTEST, _SLOWEST, _POSTURE = 0.03, 0.12, 1.2
# The tables are stored divided by this, so that they learn that much faster.
_PACE = 3.0


class ModalDynamics(nn.Module):
    """For each of ``modes`` and ``chains``: a target, a time constant and a process variance.

    A quarter of the chains start slow. ``shift`` is the time between frames in seconds.
    """

    def __init__(self, modes: int, chains: int, shift: float) -> None:
        super().__init__()
        slow = chains // 4
        gestures = torch.linspace(math.log(_FASTEST), math.log(_SLOWEST), chains - slow)
        log_times = pad(gestures, (0, slow), value=math.log(_POSTURE)) - math.log(shift)
        self.targets = nn.Parameter(0.3 * torch.randn(modes, chains))
        self.log_times = nn.Parameter(log_times.repeat(modes, 1) / _PACE)
        self.log_variances = nn.Parameter(torch.zeros(modes, chains))

    def forward(self, probabilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``phi``, ``target`` and ``q``, ``(..., chains)``, blended by ``(..., modes)``."""
        weights = _PACE * probabilities
        phi = torch.exp(-torch.exp(-(weights @ self.log_times).clamp(-2, 7)))
        # The noise under which a chain's stationary variance is 1.
        unit = (1 - phi * phi) ** 3 / (1 + phi * phi)
        return phi, weights @ self.targets, unit * (weights @ self.log_variances).clamp(-8, 8).exp()


class HybridNetwork(nn.Module):
    """From features to the means and variances of ``channels`` positions.

    For each frame the encoder gives a pseudo-observation of every chain, its variance, and the
    probabilities of the modes. The positions are a linear map of the chains' posterior.
    """

    by_channel = "mixing.weight", "mixing.bias", "log_residual"  # with a row for each channel

    def __init__(
        self, encoder: Encoder, dynamics: ModalDynamics, channels: int, smooth: bool
    ) -> None:
        super().__init__()
        modes, chains = dynamics.targets.shape
        self.encoder, self.dynamics, self.smooth = encoder, dynamics, smooth
        self.sizes = [chains, chains, modes]
        self.head = nn.Linear(encoder.entry.out_features, sum(self.sizes))
        self.mixing = nn.Linear(chains, channels)
        self.log_residual = nn.Parameter(torch.full((channels,), -3.0))

    def hidden_matrices(self) -> list[nn.Parameter]:
        """The weights between one wide layer and the next."""
        return [p for p in self.encoder.parameters() if p.ndim == 2]

    def forward(
        self, features: Tensor, lengths: Tensor, dropout: Dropout = keep_all
    ) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, channels)`` from ``features (B, T, D)``, zero-padded."""
        margins = self.encoder.behind, self.encoder.ahead
        valid = valid_frames(lengths, features.shape[1])
        chains = self.evidence(pad(features, (0, 0, *margins)), dropout, valid)
        chains = chains._replace(y=chains.y.masked_fill(~valid[..., None], math.nan))
        return self.positions(*fuse(chains, smooth=self.smooth))

    def evidence(
        self, features: Tensor, dropout: Dropout = keep_all, valid: Tensor | None = None
    ) -> Chains:
        """What the encoder makes of ``(B, behind + T + ahead, D)``."""
        y, log_r, logits = self.head(self.encoder(features, dropout, valid)).split(self.sizes, -1)
        return Chains(y, log_r.clamp(-8, 8).exp(), *self.dynamics(logits.softmax(-1)))

    def positions(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """From the moments ``(..., chains)`` of the chains to those of the positions."""
        spread = variances @ self.mixing.weight.square().T
        return self.mixing(means), spread + self.log_residual.exp()
