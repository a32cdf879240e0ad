"""Noticing when the covariance form has lost too many digits.

A step that subtracts covariances magnifies rounding errors by the ratio of what went in to what
came out. A vague prior, an observation without noise and a state that becomes known all make that
ratio large. The twin of these checks is in native/src/covariance_form.hpp.
"""

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.gaussian import cholesky, diagonal, innovate, matvec, occurs
from hybrid_ssm.inference.unimodal.history import Frame

VAGUEST = 1e12  # the largest ratio of prior to noise that leaves float64 four digits
_TOO_VAGUE = (
    "the prior's variance is {:.0e} times the noise's, which rounding would lose: "
    "make P0 smaller, at about 1e6 times the noise"
)


def greatest_loss(like: Tensor) -> float:
    """The largest factor by which a step may magnify rounding errors."""
    return 1e7 if like.dtype == torch.float64 else 1e3


def lost(inputs: Tensor, result: Tensor) -> Tensor:
    """``(...)``: whether any of the variances ``result (..., n)`` is lost in its ``inputs``."""
    return ~(inputs <= greatest_loss(result) * result).all(-1)


def pivots(cov: Tensor) -> Tensor:
    """``(..., n)``: each variance given the elements before it, or zeros if ``cov`` is singular."""
    L, singular = cholesky(cov)
    return diagonal(L).square().masked_fill(singular[..., None], 0)


@torch.no_grad()
def imprecise(history: Frame) -> Tensor:
    """``(B, T)``: whether the filter's prediction or update lost too many digits at these frames.

    The prediction of the first is not checked.
    """
    (mean, P), F = history.predicted, history.step.matrix[:, 1:]
    _, H, R = innovate(mean, history.y, *history.observation)
    before, after = diagonal(P), diagonal(history.filtered.cov)
    failed = lost(matvec(H.square(), before), diagonal(R)) | lost(before, after)
    failed |= lost(diagonal(R), pivots(H @ P @ H.mT + R))
    failed[:, 1:] |= lost(matvec(F.square(), before[:, :-1]), before[:, 1:])
    return failed


def refuse_boundless(P0: Tensor, *noises: Tensor) -> None:
    """Refuse a prior on several states that is too vague even for the square-root form."""
    if P0.shape[-1] == 1 or P0.is_meta or native.symbolic():
        return
    if not (prior := float(native.unwrapped(P0).detach().max())) > 1e16:
        return
    noise = max(
        [0.0, *(float(native.unwrapped(each).detach().nan_to_num().max()) for each in noises)]
    )
    if 0 < noise < prior / VAGUEST**2:
        raise NumericalError(f"P0: {_TOO_VAGUE.format(prior / noise)}")


@torch.no_grad()
def refuse_vague(P0: Tensor, Q: Tensor, H: Tensor, R: Tensor) -> None:
    """Refuse a prior that would drown the noise, in a filter that has no square-root form.

    The tensors are those of the first frame, with the leading dimensions ``(B, ...)``.
    """
    noise = matvec(H.square(), diagonal(Q)) + diagonal(R)
    # What H does not see now, such as a velocity, reaches it later.
    hidden = (diagonal(P0) * (H == 0).all(-2)).amax(-1, keepdim=True)
    prior = matvec(H.square(), diagonal(P0)) + H.square().amax(-1) * hidden
    if occurs(bad := (noise > 0) & (prior > VAGUEST * noise)):
        where = f"sequence {int(bad.nonzero()[0, 0])}, frame 0"
        raise NumericalError(f"{where}: {_TOO_VAGUE.format(float((prior / noise)[bad][0]))}")
