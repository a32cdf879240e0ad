"""The modified Bryson-Frazier smoother (Bierman 1977), which inverts no covariance of the state.

It carries the ``r`` and ``N`` of Durbin and Koopman (2012, section 4.4): the gradient, and the
negative Hessian, of the log-likelihood of the frames still to come in a belief's mean. It is as
differentiable at a singular covariance as anywhere else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.gaussian import Gaussian, diagonal, eye_like, matvec, occurs, symmetrize
from hybrid_ssm.inference.unimodal import precision
from hybrid_ssm.inference.unimodal.history import Frame, Smoothed


class Adjoint(NamedTuple):
    """``r (..., n)`` and ``N (..., n, n)``."""

    r: Tensor
    N: Tensor


def before_update(frame: Frame, after: Adjoint) -> Adjoint:
    """The adjoint of a frame's predicted belief, from that of its filtered one.

    ::

        r = H' S^-1 e + (I - K H)' r_after        N = H' S^-1 H + (I - K H)' N_after (I - K H)
    """
    mean, P = frame.predicted
    innovation, H, R = gaussian.innovate(mean, frame.y, *frame.observation)
    weighted = torch.cholesky_solve(H, gaussian.cholesky(H @ P @ H.mT + R)[0]).mT  # H' S^-1
    information = weighted @ H
    kept = eye_like(P) - information @ P  # (I - K H)'
    r = matvec(weighted, innovation) + matvec(kept, after.r)
    return Adjoint(r, symmetrize(information + kept @ after.N @ kept.mT))


def revise(state: Gaussian, later: Frame, adjoint: Adjoint) -> tuple[Gaussian, Tensor]:
    """Smooth a filtered belief, by the adjoint of the next frame's predicted one.

    ::

        mean + P F' r        P - P F' N F P        Cov(x', x) = (I - P_predicted N) F P
    """
    FP = later.step.matrix @ state.cov
    NFP = adjoint.N @ FP
    smoothed = Gaussian(state.mean + matvec(FP.mT, adjoint.r), symmetrize(state.cov - FP.mT @ NFP))
    return smoothed, FP - later.predicted.cov @ NFP


def cancelled(filtered: Gaussian, smoothed: Gaussian) -> Tensor:
    """``(...)``: whether `revise` lost too many digits.

    Where the later frames shrink a variance by a factor c, as after a vague prior or a long gap,
    it loses those of c squared.
    """
    limit = precision.greatest_loss(filtered.cov)
    return ~(diagonal(filtered.cov) <= limit**0.35 * diagonal(smoothed.cov)).all(-1)


@torch.no_grad()
def invertible(predicted: Gaussian, later: Frame, power: float = 1) -> Tensor:
    """``(...)``: whether the step of Rauch, Tung and Striebel keeps enough digits instead.

    It loses those of the condition number of the ``later`` frame's predicted covariance, which
    may be up to this ``power`` of the greatest loss.
    """
    P = later.predicted.cov
    inputs = matvec(later.step.matrix.square(), diagonal(predicted.cov)) + diagonal(P)
    return (inputs < precision.greatest_loss(P) ** power * precision.pivots(P)).all(-1)


def smooth(history: Sequence[Frame]) -> Smoothed:
    """The backward pass over a filter's frames."""
    last = history[-1].filtered
    adjoint = Adjoint(torch.zeros_like(last.mean), torch.zeros_like(last.cov))
    beliefs, cross_covs, imprecise = [last], [], False
    for frame, later in zip(history[-2::-1], history[:0:-1], strict=True):
        adjoint = before_update(later, adjoint)
        belief, cross = revise(frame.filtered, later, adjoint)
        if occurs(lost := cancelled(frame.filtered, belief)):
            imprecise |= occurs(lost & ~invertible(frame.predicted, later))
            better = lost & invertible(frame.predicted, later, 1.8)
            other, other_cross = gaussian.smooth(frame.filtered, beliefs[-1], *later.step)
            belief = gaussian.choose(better, other, belief)
            cross = torch.where(better[:, None, None], other_cross, cross)
        beliefs.append(belief)
        cross_covs.append(cross)
        F = later.step.matrix
        adjoint = Adjoint(matvec(F.mT, adjoint.r), F.mT @ adjoint.N @ F)
    return Smoothed(beliefs[::-1], [torch.zeros_like(last.cov), *cross_covs[::-1]], imprecise)
