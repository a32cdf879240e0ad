"""One step of Gaussian algebra. Leading dimensions broadcast throughout."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.tracing import container

LOG_TWO_PI = math.log(2 * math.pi)

_UNRECORDED = (
    "hybrid_ssm: these values are bad, or need a branch that torch.export did not record: "
    "call the function itself, which names the fault or takes the branch"
)

Tensors = TypeVar("Tensors", bound=tuple)  # a named tuple of tensors


@container
class Gaussian(NamedTuple):
    """A belief: ``mean (..., n)`` and ``cov (..., n, n)``."""

    mean: Tensor
    cov: Tensor


class Affine(NamedTuple):
    """``matrix (..., m, n)`` times the input, plus ``offset (..., m)``, plus ``N(0, noise)``."""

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


def diagonal(A: Tensor) -> Tensor:
    """The diagonal ``(..., n)`` of ``A (..., n, n)``."""
    return A.diagonal(dim1=-2, dim2=-1)


def occurs(condition: Tensor) -> bool:
    """Whether any element is true, in any of torch.vmap's calls. A meta tensor has none.

    torch.export records the usual branch, that none is, with a test that the program may take it.
    """
    if torch.compiler.is_exporting():
        torch._assert_async(~condition.any(), _UNRECORDED)
        return False
    return not condition.is_meta and bool(native.unwrapped(condition).any())


def choose(condition: Tensor, a: Tensors, b: Tensors) -> Tensors:
    """The belief ``a`` where ``condition (...)`` holds, else ``b``."""
    chosen = (
        torch.where(condition[(..., *[None] * (x.ndim - condition.ndim))], x, y)
        for x, y in zip(a, b, strict=True)
    )
    return type(a)(*chosen)


def cholesky(A: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of ``A (..., n, n)``, and ``(...)`` where ``A`` is singular to rounding."""
    L, info = torch.linalg.cholesky_ex(A)
    least = 9 * torch.finfo(A.dtype).eps * diagonal(A)
    return L, (info != 0) | (diagonal(L).square() <= least).any(-1)


def pivoted_root(A: Tensor) -> Tensor:
    """A root of a covariance ``(..., n, n)`` of any rank. It is triangular only at full rank."""
    L, singular = cholesky(A)
    if not occurs(singular):
        return L
    # A pivot that is only rounding error could make a column of any size. So the pivots go by the
    # share of a variance that is left, times its root: a whole variance may be rounding error too.
    variances, L = diagonal(A).detach().abs(), torch.zeros_like(A)
    least = 9 * torch.finfo(A.dtype).eps * variances
    for _ in range(A.shape[-1]):
        left = diagonal(A).detach()
        score, j = (left / variances.sqrt()).where(left > least, 0).max(-1, keepdim=True)
        column, kept = A.take_along_dim(j[..., None], -1)[..., 0], score > 0
        column = column * kept * column.take_along_dim(j, -1).where(kept, 1).rsqrt()
        column = column.where(column.square() <= 4 * (left.clamp(min=0) + least), 0)
        L = L + column[..., None] * eye_like(A)[j]
        A = A - column[..., :, None] * column[..., None, :]
    return L


def root(A: Tensor) -> Tensor:
    """The lower factor of a covariance ``(..., n, n)``; a zero column for each rank it lacks."""
    L, singular = cholesky(A)
    if not occurs(singular):
        return L
    least = 9 * torch.finfo(A.dtype).eps * diagonal(A)
    columns = []
    for j in range(A.shape[-1]):
        pivot = A[..., j, j, None]
        kept = pivot > least[..., j, None].abs()
        columns.append(A[..., j] * kept * torch.where(kept, pivot, 1).rsqrt())
        A = A - columns[-1][..., :, None] * columns[-1][..., None, :]
    return torch.stack(columns, -1).tril()


def solve_semidefinite(A: Tensor, B: Tensor) -> Tensor:
    """``A^-1 B`` for ``A (..., n, n)`` and ``B (..., n, k)``; a singular ``A`` will do."""
    L, singular = cholesky(A)
    if not occurs(singular):
        return torch.cholesky_solve(B, L)
    # At unit diagonal, the rank does not depend on the units of the state.
    variances = diagonal(A).detach()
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
    innovation, H, R = innovate(state.mean, y, H, d, R)
    HP = H @ state.cov
    L, singular = cholesky(HP @ H.mT + R)
    posterior = correct(state, torch.cholesky_solve(HP, L).mT, innovation, H, R)
    return posterior, whiten(innovation, L, y)[1].masked_fill(singular, math.nan)


def innovate(x: Tensor, y: Tensor, H: Tensor, d: Tensor, R: Tensor) -> tuple[Tensor, ...]:
    """``y - H x - d``, ``H`` and ``R``, with the channels that are NaN in ``y`` made harmless."""
    # A zero row, unit noise of its own and no innovation are the same as deleting a channel.
    seen = ~y.isnan()
    H = H * seen[..., None]
    R = torch.where(seen[..., :, None] & seen[..., None, :], R, eye_like(R))
    return (torch.where(seen, y, 0) - matvec(H, x) - d) * seen, H, R


def correct(state: Gaussian, gain: Tensor, innovation: Tensor, H: Tensor, R: Tensor) -> Gaussian:
    """Move a belief by any ``gain (..., n, m)``, optimal or not."""
    kept = eye_like(state.cov) - gain @ H
    # Joseph's form is a sum of two positive terms, so no cancellation can spoil it.
    cov = symmetrize(kept @ state.cov @ kept.mT + gain @ R @ gain.mT)
    return Gaussian(state.mean + matvec(gain, innovation), cov)


def whiten(innovation: Tensor, L: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """``L^-1 innovation``, and the log-density under ``N(0, L L')`` of the channels in ``y``."""
    white = torch.linalg.solve_triangular(L, innovation[..., None], upper=False)[..., 0]
    constant = (~y.isnan()).to(y.dtype) * LOG_TWO_PI
    terms = white.square() + 2 * diagonal(L).log() + constant
    return white, -0.5 * terms.sum(-1)


def smooth(
    state: Gaussian, later: Gaussian, F: Tensor, u: Tensor, Q: Tensor
) -> tuple[Gaussian, Tensor]:
    """The Rauch-Tung-Striebel step: revise a filtered belief by the next frame's smoothed one.

    Shapes as in `predict`. Also returns ``Cov(x', x)``, ``(..., n, n)``. It magnifies rounding
    errors by the predicted covariance's condition number, unlike the smoothers in unimodal/.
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
