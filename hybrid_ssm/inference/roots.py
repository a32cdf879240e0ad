"""The steps of gaussian.py on a covariance's triangular root.

A root has half the dynamic range of its covariance, and no rounding can make its square
indefinite. Every step is one orthogonal triangularisation. Shapes are those of gaussian.py.
"""

import math
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.gaussian import (
    Gaussian,
    innovate,
    matvec,
    occurs,
    root,
    symmetrize,
    whiten,
)


class Factored(NamedTuple):
    """A belief: ``mean (..., n)`` and the lower ``root (..., n, n)`` of its covariance."""

    mean: Tensor
    root: Tensor

    @property
    def cov(self) -> Tensor:
        """``(..., n, n)``."""
        return symmetrize(self.root @ self.root.mT)


Belief = Gaussian | Factored


def factor(state: Belief) -> Factored:
    """The same belief, by its root."""
    return state if isinstance(state, Factored) else Factored(state.mean, root(state.cov))


def predict(state: Factored, F: Tensor, u: Tensor, Q: Tensor) -> Factored:
    """Push a belief through ``x' = F x + u + N(0, Q)``."""
    return Factored(matvec(F, state.mean) + u, _triangle(F @ state.root, root(Q)))


def update(state: Factored, y: Tensor, H: Tensor, d: Tensor, R: Tensor) -> tuple[Factored, Tensor]:
    """Condition a belief on ``y = H x + d + N(0, R)``, and give the log-density of ``y``."""
    innovation, H, R = innovate(state.mean, y, H, d, R)
    L, cross, rest = _joint(state, H, R)
    white, log_density = whiten(innovation, L, y)
    posterior = Factored(state.mean + matvec(cross, white), rest)
    return posterior, log_density.masked_fill(_singular(L), math.nan)


def smooth(
    state: Factored, later: Factored, F: Tensor, u: Tensor, Q: Tensor
) -> tuple[Factored, Tensor]:
    """Revise a filtered belief by the next frame's smoothed one, and give ``Cov(x', x)``."""
    L, cross, rest = _joint(state, F, Q)
    if occurs(_singular(L)):
        # With rows of unit length, the rank does not depend on the units of the state.
        norms = L.detach().norm(dim=-1, keepdim=True)
        scale = torch.where(norms > 0, norms, 1)
        gain = cross @ torch.linalg.pinv(L / scale) / scale.mT
        rest = torch.cat([rest, cross - gain @ L], -1)
    else:
        gain = torch.linalg.solve_triangular(L, cross, upper=False, left=False)
    mean = state.mean + matvec(gain, later.mean - matvec(F, state.mean) - u)
    carried = gain @ later.root
    return Factored(mean, _triangle(rest, carried)), later.root @ carried.mT


def _joint(state: Factored, A: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks of the root ``[[L, 0], [cross, rest]]`` of ``(A x + N(0, noise), x)``."""
    m, n = A.shape[-2:]
    below = torch.nn.functional.pad(root(noise), (0, 0, 0, n))
    joint = _triangle(torch.cat([A @ state.root, state.root], -2), below)
    return joint[..., :m, :m], joint[..., m:, :m], joint[..., m:, m:]


def _triangle(A: Tensor, B: Tensor) -> Tensor:
    """The lower root of ``A A' + B B'``, with no negative element on its diagonal."""
    columns = torch.cat([A, B], -1)
    # Householder reflections keep the digits of small columns only if the large ones come first.
    order = columns.detach().abs().amax(-2, keepdim=True).argsort(-1, descending=True)
    L = torch.linalg.qr(columns.gather(-1, order.expand_as(columns)).mT).R.mT
    L = torch.where(L.diagonal(dim1=-2, dim2=-1)[..., None, :] < 0, -L, L)
    if L.requires_grad and occurs(_singular(L)):
        L.register_hook(_refuse_gradient)
    return L


def _refuse_gradient(_: Tensor) -> NoReturn:
    raise NumericalError("a singular covariance's root has no gradient: pass square_root=False")


def _singular(L: Tensor) -> Tensor:
    least = 9 * torch.finfo(L.dtype).eps * L.norm(dim=-1)
    return (L.diagonal(dim1=-2, dim2=-1) <= least).any(-1)
