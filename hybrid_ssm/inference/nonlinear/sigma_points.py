"""The unscented transform, as the affine map that best fits a function over a belief."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import Affine, matvec, occurs, root, symmetrize
from hybrid_ssm.inference.nonlinear.maps import Map
from hybrid_ssm.inference.unimodal.roots import Belief, Factored, singular
from hybrid_ssm.settings import require


@dataclass(frozen=True)
class SigmaPoints:
    """The mean, and a point on each side of it along every column of the covariance's root.

    The points lie ``alpha * sqrt(n + kappa)`` standard deviations out, and ``beta`` adds to the
    centre's weight in the covariance. With the defaults no weight is negative.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        require(0 < self.alpha < math.inf, "alpha", "a positive number", self.alpha)
        require(math.isfinite(self.beta), "beta", "a finite number", self.beta)

    def spread(self, n: int) -> float:
        """The square of the points' distance from the mean, for ``n`` states."""
        require(-n < self.kappa < math.inf, "kappa", f"a number above {-n}", self.kappa)
        return self.alpha**2 * (n + self.kappa)

    def regress(self, function: Callable[[Tensor], Tensor], state: Belief) -> Affine:
        """The regression of ``function(x)`` on ``x``, its noise being what it leaves unexplained.

        A Kalman step through this map is the unscented filter's step. ``function`` takes the
        points ``(2 n + 1, ..., n)`` to ``(2 n + 1, ..., m)``.
        """
        mean, L = state.mean, state.root if isinstance(state, Factored) else root(state.cov)
        n = mean.shape[-1]
        spread = self.spread(n)
        steps = math.sqrt(spread) * L.movedim(-1, 0)
        values = function(points := torch.cat([mean[None], mean + steps, mean - steps]))
        centre = values[0, ..., None]
        difference = function.difference if isinstance(function, Map) else torch.sub
        ahead, behind = difference(values[1:], values[0]).movedim(0, -1).split(n, -1)

        # Along each column, the odd part of the function is its slope and the even part its bend.
        slopes, bends = (ahead - behind) / (2 * math.sqrt(spread)), (ahead + behind) / 2
        shift = bends.sum(-1, keepdim=True) / spread
        noise = bends @ bends.mT / spread + (self.beta - self.alpha**2) * shift @ shift.mT
        if isinstance(function, Map) and function.variance:  # by the law of total variance
            variances = function.variance_at(points)
            noise = noise + variances[0] + (variances[1:] - variances[0]).sum(0) / (2 * spread)
        # An element whose spread its mean cannot resolve is as good as known.
        stds, eps = L.detach().norm(dim=-1), torch.finfo(L.dtype).eps
        known = stds <= 16 * eps * mean.detach().abs()
        if occurs(singular(L) | known.any(-1)):
            scale = stds.reciprocal().masked_fill(known, 0)[..., None]
            inverse = torch.linalg.pinv((scale * L).nan_to_num(0, 0, 0), rtol=500 * eps) * scale.mT
            matrix, unexplained = torch.zeros_like(slopes), slopes
            # A product with a pseudo-inverse leaves a residual of eps times the condition number.
            for _ in range(4):
                matrix = matrix + unexplained @ inverse
                unexplained = slopes - matrix @ L
            noise = noise + unexplained @ unexplained.mT
        else:
            matrix = torch.linalg.solve_triangular(L, slopes, upper=False, left=False)
        return Affine(matrix, (centre + shift)[..., 0] - matvec(matrix, mean), symmetrize(noise))
