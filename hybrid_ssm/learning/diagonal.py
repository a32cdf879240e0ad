"""Mixtures of Gaussians with diagonal covariances, one mixture to an HMM state."""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.gaussian import LOG_TWO_PI
from hybrid_ssm.learning import markov

_NUDGE = 0.2  # standard deviations by which the halves of a split Gaussian move apart


class DiagonalMixtures(nn.Module):
    """``S`` mixtures of up to ``G`` Gaussians over ``D`` standardised features.

    Each starts as one standard Gaussian. Those not yet in use come last, and have no weight.
    """

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, S: int, G: int, D: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.eye(1, G, dtype=torch.float64).repeat(S, 1))
        self.register_buffer("means", torch.zeros(S, G, D, dtype=torch.float64))
        self.register_buffer("variances", torch.ones(S, G, D, dtype=torch.float64))

    @staticmethod
    def powers(x: Tensor) -> Tensor:
        """``(1, x, x^2)`` of ``x (T, D)``. Log-densities and moments are both linear in these."""
        return torch.cat([x.new_ones(len(x), 1), x, x.square()], 1)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """For the ``N`` Gaussians in use: their states ``(N,)``, and ``(N, 1 + 2 D)``.

        The latter times `powers` is the logarithm of each one's weight times its density.
        """
        used = self.weights > 0
        mean, variance = self.means[used], self.variances[used]
        spread = (mean.square() / variance + variance.log() + LOG_TWO_PI).sum(1, keepdim=True)
        constant = self.weights[used].log()[:, None] - spread / 2
        return used.nonzero()[:, 0], torch.cat([constant, mean / variance, -0.5 / variance], 1)

    def by_state(self, parts: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Sum the weighted log-densities ``parts (N, T)`` of Gaussians in ``states (N,)``.

        Returns each state's log-density ``(S, T)``, and each Gaussian's share ``(N, T)`` of it.
        """
        shape = len(self.weights), parts.shape[1]
        top = parts.new_full(shape, logarithms.log_zero(parts))
        top.scatter_reduce_(0, states[:, None].expand_as(parts), parts, "amax")
        scaled = (parts - top[states]).clamp_(min=-300).exp_()
        total = parts.new_zeros(shape).index_add_(0, states, scaled)
        return top + total.clamp(min=1).log(), scaled.div_(total[states])

    def maximise(self, moments: Tensor, floor: float) -> None:
        """Fit the Gaussians in use to their weighted sums ``(N, 1 + 2 D)`` of `powers`."""
        used, counts = self.weights > 0, moments[:, :1]
        mean, square = (moments[:, 1:] / counts.clamp(min=1e-9)).chunk(2, 1)
        variance = (square - mean.square()).clamp(min=floor)
        # A Gaussian with next to no frames stays where it is.
        self.means[used] = torch.where(counts > 2, mean, self.means[used])
        self.variances[used] = torch.where(counts > 2, variance, self.variances[used])
        self.weights[used] = counts[:, 0]
        self.weights = markov.probabilities(self.weights, 1e-2 * used.to(counts))

    def split(self, sizes: Tensor) -> None:
        """Halve each mixture's heaviest Gaussian until it has ``sizes (S,)`` of them."""
        for new in range(1, int(sizes.max())):
            states = ((sizes > new) & (self.weights[:, new] == 0)).nonzero()[:, 0]
            old = self.weights[states].argmax(1)
            nudge = _NUDGE * self.variances[states, old].sqrt()
            self.weights[states, old] /= 2
            for values in (self.weights, self.means, self.variances):
                values[states, new] = values[states, old]
            self.means[states, old] -= nudge
            self.means[states, new] += nudge
