"""A filter and smoother that invert no covariance of the state, and subtract none.

A belief is ``x = mean + S z`` with ``z ~ N(0, I)``. The root ``S`` has half the dynamic range of
the covariance, and no rounding can make its square indefinite. Each step of the filter rotates the
columns of an array to make it triangular (Kailath, Sayed and Hassibi 2000, chapter 12)::

    predict   [F S  Q^1/2]  ->  [S_predicted  0   ]        z = gain z_predicted + rest noise
              [I    0    ]      [gain         rest]

    update    [H S_predicted  R^1/2]  ->  [L  0   ]        z_predicted = U L^-1 e + kept z
              [I              0    ]      [U  kept]        S = S_predicted kept

The lower rows say how ``z`` before the step depends on ``z`` after it. The smoother follows those
links backward. They are blocks of a rotation, so they magnify no error, however singular ``S`` is.
Shapes are those of gaussian.py.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.gaussian import Gaussian, diagonal, eye_like, matvec, occurs, pivoted_root
from hybrid_ssm.inference.unimodal.history import Frame, Smoothed


class Factored(NamedTuple):
    """A belief: ``mean (..., n)`` and the lower ``root (..., n, n)`` of its covariance.

    ``link`` is ``(gain, rest)`` after a prediction, and ``(U L^-1 e, kept)`` after an update.
    """

    mean: Tensor
    root: Tensor
    link: tuple[Tensor, ...] = ()

    @property
    def cov(self) -> Tensor:
        """``(..., n, n)``."""
        return gaussian.symmetrize(self.root @ self.root.mT)


Belief = Gaussian | Factored


def start(prior: Gaussian) -> Factored:
    """The same belief, by its root."""
    L, singular = gaussian.cholesky(prior.cov)
    return Factored(prior.mean, _triangle(pivoted_root(prior.cov)) if occurs(singular) else L)


def predict(state: Factored, F: Tensor, u: Tensor, Q: Tensor, linked: bool = True) -> Factored:
    """Push a belief through ``x' = F x + u + N(0, Q)``. Only a smoother needs it ``linked``."""
    mean = matvec(F, state.mean) + u
    if not linked:
        return Factored(mean, _triangle(torch.cat([F @ state.root, pivoted_root(Q)], -1)))
    S, gain, rest = _rotate(F @ state.root, pivoted_root(Q))
    return Factored(mean, S, (gain, rest))


def update(state: Factored, y: Tensor, H: Tensor, d: Tensor, R: Tensor) -> tuple[Factored, Tensor]:
    """Condition a belief on ``y = H x + d + N(0, R)``, and give the log-density of ``y``."""
    innovation, H, R = gaussian.innovate(state.mean, y, H, d, R)
    L, U, kept = _rotate(H @ state.root, pivoted_root(R))
    white, log_density = gaussian.whiten(innovation, L, y)
    shift, S = matvec(U, white), state.root @ kept

    eps, before = torch.finfo(S.dtype).eps, state.root.detach().square().sum(-1)
    # What is observed without noise is known exactly, not to rounding error.
    known = gaussian.cholesky(R)[1][..., None] & (S.square().sum(-1) <= 200 * eps**2 * before)
    S = S.masked_fill(known[..., None], 0)
    singular = diagonal(L).square() <= eps**1.53 * (matvec(H.square(), before) + diagonal(R))
    posterior = Factored(state.mean + matvec(state.root, shift), S, (shift, kept))
    return posterior, log_density.masked_fill(singular.any(-1), math.nan)


def smooth(history: Sequence[Frame]) -> Smoothed:
    """The backward pass over a filter's frames. It carries the mean and the root of ``z``."""
    last = history[-1].filtered
    z, Z = torch.zeros_like(last.mean), eye_like(last.root)
    beliefs, cross_covs = [last], []
    for frame, later in zip(history[-2::-1], history[:0:-1], strict=True):
        (shift, kept), (gain, rest) = later.filtered.link, later.predicted.link
        mean, S, _ = frame.filtered
        z, carried = matvec(gain, shift + matvec(kept, z)), gain @ kept @ Z
        Z = _triangle(torch.cat([carried, rest], -1))
        cross_covs.append(beliefs[-1].root @ (S @ carried).mT)
        beliefs.append(Factored(mean + matvec(S, z), S @ Z))
    return Smoothed(beliefs[::-1], [torch.zeros_like(last.root), *cross_covs[::-1]])


def singular(L: Tensor) -> Tensor:
    """``(...)``: where a lower root ``(..., n, n)`` is singular to rounding."""
    return (diagonal(L) <= 16 * torch.finfo(L.dtype).eps * L.norm(dim=-1)).any(-1)


def _rotate(A: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The three blocks of the lower root of ``[[A, noise], [I, 0]]``, for ``A (..., m, n)``."""
    m, n = A.shape[-2:]
    above = torch.cat([A, noise], -1)
    below = eye_like(above)[:n].expand(*A.shape[:-2], -1, -1)
    joint = _triangle(torch.cat([above, below], -2), m)
    return joint[..., :m, :m], joint[..., m:, :m], joint[..., m:, m:]


def _triangle(A: Tensor, first: int | None = None) -> Tensor:
    """The lower root of ``A A'``, with no negative element on its diagonal."""
    # Householder reflections keep the digits of small columns only if the large ones come first.
    order = A[..., :first, :].detach().abs().amax(-2, keepdim=True).argsort(-1, descending=True)
    L = torch.linalg.qr(A.gather(-1, order.expand_as(A)).mT).R.mT
    L = torch.where(diagonal(L)[..., None, :] < 0, -L, L)
    if L.requires_grad and occurs(singular(L)):
        L.register_hook(_refuse_gradient)
    return L


def _refuse_gradient(_: Tensor) -> NoReturn:
    raise NumericalError(
        "a singular covariance's root has no gradient: pass square_root=False, "
        "and keep P0 below about 1e8 times the noise"
    )
