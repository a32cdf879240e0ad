"""A parametrisation that keeps a learned covariance a covariance."""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.arguments import widened
from hybrid_ssm.inference.checks import check, refuse
from hybrid_ssm.inference.gaussian import cholesky, diagonal, eye_like, occurs, symmetrize
from hybrid_ssm.inference.models import last_size


class PositiveDefinite(nn.Module):
    """Takes any square matrices ``X (..., n, n)`` to symmetric, positive definite ones.

    ::

        L = diag(exp(diag X)) (I + the part of X below its diagonal)        C = L L'

    Each row of ``L`` has a scale of its own, so a gradient step changes a variance by a factor,
    whatever its units. Register it for a ``Q``, ``R`` or ``P0``, which keeps its value::

        torch.nn.utils.parametrize.register_parametrization(cell, "Q", PositiveDefinite())
    """

    def forward(self, X: Tensor) -> Tensor:
        """The covariances ``(..., n, n)``, in float32 at least."""
        last_size("X", X)
        X = widened(X)
        # Autocast would round the product until it was no longer definite.
        with torch.autocast(X.device.type if not X.is_meta else "cpu", enabled=False):
            L = diagonal(X).exp()[..., None] * (eye_like(X) + X.tril(-1))
            return symmetrize(L @ L.mT)

    def right_inverse(self, C: Tensor) -> Tensor:
        """The ``X`` that gives the covariances ``C (..., n, n)``."""
        name = "PositiveDefinite"
        last_size(name, C)
        check(name, widened(C.detach()), "covariance")
        L, singular = cholesky(widened(C))
        if occurs(singular):
            refuse(name, "a positive definite start", "a singular matrix", singular)
        scales = diagonal(L)
        return ((L / scales[..., None]).tril(-1) + scales.log().diag_embed()).to(C.dtype)
