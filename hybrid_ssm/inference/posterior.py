"""What filters and smoothers return."""

from typing import NamedTuple, NoReturn

from torch import Tensor


class Mixture(NamedTuple):
    """A belief for each mode: ``mean (B, K, n)``, ``cov (B, K, n, n)``, ``log_probs (B, K)``."""

    mean: Tensor
    cov: Tensor
    log_probs: Tensor


class Posterior:
    """Beliefs about the state at each frame, with zeros in the padding.

    Attributes:
        means: ``(B, T, n)``.
        covs: ``(B, T, n, n)``, unless ``full_covs=False``. Sequences that share them may share
            their memory, so clone them before writing to them.
        variances: ``(B, T, n)``, the diagonals of ``covs``.
        log_likelihood: ``(B,)``, of all the observed values.
        cross_covs: ``(B, T, n, n)``, ``Cov(x[t], x[t-1])`` and zero at the first frame; from a
            smoother with ``lag_one=True``.
        mode_probs: ``(B, T, K)``, for a switching model.
        final: for a switching model, the filter's mixture at each sequence's last frame.
    """

    means: Tensor
    covs: Tensor
    variances: Tensor
    log_likelihood: Tensor
    cross_covs: Tensor
    mode_probs: Tensor
    final: Mixture

    def __init__(self, **fields: Tensor | Mixture | None) -> None:
        vars(self).update({name: value for name, value in fields.items() if value is not None})
        if "covs" in vars(self):
            self.variances = self.covs.diagonal(dim1=-2, dim2=-1)

    def by_frame(self) -> dict[str, Tensor]:
        """The fields that have the leading dimensions ``(B, T)``."""
        return {k: v for k, v in vars(self).items() if isinstance(v, Tensor) and v.ndim > 1}

    def __getattr__(self, name: str) -> NoReturn:
        hints = {"covs": ": pass full_covs=True", "cross_covs": ": pass lag_one=True to a smoother"}
        raise AttributeError(f"this posterior has no {name!r}{hints.get(name, '')}")

    def __repr__(self) -> str:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        shapes = ", ".join(f"{name}={tuple(value.shape)}" for name, value in tensors.items())
        return f"Posterior({shapes})"
