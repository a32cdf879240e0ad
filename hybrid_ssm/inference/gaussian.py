"""One step of Gaussian algebra. Leading dimensions broadcast throughout."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A belief: ``mean (..., n)`` and ``cov (..., n, n)``."""

    mean: Tensor
    cov: Tensor


class Affine(NamedTuple):
    """``out = matrix in + offset + N(0, noise)``: ``(..., m, n)``, ``(..., m)``, ``(..., m, m)``."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor


def matvec(A: Tensor, x: Tensor) -> Tensor:
    """``A (..., m, n)`` times ``x (..., n)``."""
    return (A @ x.unsqueeze(-1)).squeeze(-1)


def symmetrize(A: Tensor) -> Tensor:
    """The symmetric part of ``A (..., n, n)``."""
    return (A + A.mT) / 2


def eye_like(A: Tensor) -> Tensor:
    """The identity ``(n, n)`` for ``A (..., n)``."""
    return torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)


def occurs(condition: Tensor) -> bool:
    """Whether any element is true. A tensor on the meta device has none."""
    return not condition.is_meta and bool(condition.any())


def choose(condition: Tensor, a: Gaussian, b: Gaussian) -> Gaussian:
    """``a`` where ``condition (...)`` holds, else ``b``."""
    return Gaussian(
        torch.where(condition[..., None], a.mean, b.mean),
        torch.where(condition[..., None, None], a.cov, b.cov),
    )


def cholesky(A: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of ``A (..., n, n)``, and ``(...)`` where ``A`` is singular to rounding."""
    L, info = torch.linalg.cholesky_ex(A)
    least = 9 * torch.finfo(A.dtype).eps * A.diagonal(dim1=-2, dim2=-1)
    return L, (info != 0) | (L.diagonal(dim1=-2, dim2=-1).square() <= least).any(-1)


def solve_semidefinite(A: Tensor, B: Tensor) -> Tensor:
    """``A^-1 B`` for ``A (..., n, n)`` and ``B (..., n, k)``, by a generalised inverse if need be."""
    L, singular = cholesky(A)
    if not occurs(singular):
        return torch.cholesky_solve(B, L)
    # At unit diagonal, the rank does not depend on the units of the state.
    variances = A.diagonal(dim1=-2, dim2=-1).detach()
    scale = torch.where(variances > 0, variances, 1).rsqrt()[..., None]
    return scale * (torch.linalg.pinv(scale * A * scale.mT, hermitian=True) @ (scale * B))


def predict(state: Gaussian, F: Tensor, u: Tensor, Q: Tensor) -> Gaussian:
    """Push a belief through ``x' = F x + u + N(0, Q)``.

    Shapes: ``F, Q (..., n, n)``, ``u (..., n)``.
    """
    return Gaussian(matvec(F, state.mean) + u, symmetrize(F @ state.cov @ F.mT + Q))


def update(state: Gaussian, y: Tensor, H: Tensor, d: Tensor, R: Tensor) -> tuple[Gaussian, Tensor]:
    """Condition a belief on ``y = H x + d + N(0, R)``, whose NaN channels are missing.

    Shapes: ``y, d (..., m)``, ``H (..., m, n)``, ``R (..., m, m)``. Also returns the log-density
    of ``y``, ``(...)``, which is NaN where its covariance is singular.
    """
    # A zero row, unit noise of its own and no innovation are the same as deleting a channel.
    seen = ~y.isnan()
    H = H * seen[..., None]
    R = torch.where(seen[..., :, None] & seen[..., None, :], R, eye_like(R))
    innovation = (torch.where(seen, y, 0) - matvec(H, state.mean) - d) * seen

    HP = H @ state.cov
    L, singular = cholesky(HP @ H.mT + R)
    gain = torch.cholesky_solve(HP, L).mT
    kept = eye_like(state.cov) - gain @ H
    # Joseph's form is a sum of two positive terms, so no cancellation can spoil it.
    cov = symmetrize(kept @ state.cov @ kept.mT + gain @ R @ gain.mT)

    white = torch.linalg.solve_triangular(L, innovation[..., None], upper=False)[..., 0]
    terms = white.square() + 2 * L.diagonal(dim1=-2, dim2=-1).log() + seen.to(y.dtype) * LOG_TWO_PI
    log_density = (-0.5 * terms.sum(-1)).masked_fill(singular, math.nan)
    return Gaussian(state.mean + matvec(gain, innovation), cov), log_density


def smooth(
    state: Gaussian, later: Gaussian, F: Tensor, u: Tensor, Q: Tensor
) -> tuple[Gaussian, Tensor]:
    """The Rauch-Tung-Striebel step: revise a filtered belief by the next frame's smoothed one.

    Shapes as in `predict`. Also returns ``Cov(x', x)``, ``(..., n, n)``.
    """
    predicted = predict(state, F, u, Q)
    gain = solve_semidefinite(predicted.cov, F @ state.cov).mT
    kept = eye_like(F) - gain @ F
    mean = state.mean + matvec(gain, later.mean - predicted.mean)
    cov = symmetrize(kept @ state.cov @ kept.mT + gain @ (Q + later.cov) @ gain.mT)
    return Gaussian(mean, cov), later.cov @ gain.mT


def collapse(parts: Gaussian, weights: Tensor) -> Gaussian:
    """The means and covariances of ``J`` mixtures of the same ``K`` Gaussians.

    Shapes: ``parts (..., K)``, ``weights (..., J, K)`` with rows that sum to one; the result has
    the leading dimensions ``(..., J)``.
    """
    mean = weights @ parts.mean
    gaps = parts.mean[..., None, :, :] - mean[..., :, None, :]
    within = (weights @ parts.cov.flatten(-2)).unflatten(-1, parts.cov.shape[-2:])
    return Gaussian(mean, symmetrize(within + (weights[..., None] * gaps).mT @ gaps))
