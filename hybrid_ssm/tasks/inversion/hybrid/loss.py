"""What the hybrid's networks minimise."""

import math

from torch import Tensor


def beta_nll(means: Tensor, variances: Tensor, positions: Tensor, offset_weight: float) -> Tensor:
    """The loss of each value in crops ``(N, T, C)``, which is 0 where a position is NaN.

    It is the negative log-likelihood, weighted by the predicted deviation, held constant (beta-NLL,
    of Seitzer et al.). Without that a network gives up on the hard frames, where most error lies.

    A crop's errors e share a slow part, so their mean m is weaker evidence than its n frames
    suggest. The means learn as in generalised least squares, with w the ``offset_weight``:

        sum (e - (1 - sqrt w) m)^2 = sum (e - m)^2 + w n m^2

    The variances learn from the whole error, which they have to cover.
    """
    known = ~positions.isnan()
    errors, held = (means - positions.nan_to_num()) * known, variances.detach()
    offsets = errors.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
    of_means = (errors - (1 - math.sqrt(offset_weight)) * offsets).square() / held
    of_variances = errors.detach().square() * (1 / variances - 1 / held) + variances.log()
    return (of_means + of_variances) / 2 * held.sqrt() * known
