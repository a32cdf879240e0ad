"""What filters and smoothers return."""

from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.tracing import container
from hybrid_ssm.native import cast

# What a caller must pass to get each of the optional fields.
_OPTIONS = {
    "covs": "full_covs=True",
    "cross_covs": "lag_one=True to a smoother",
    "innovations": "innovations=True",
    "innovation_covs": "innovations=True",
    "frame_log_likelihoods": "innovations=True",
    "rejected": "a gate, such as gate=0.999",
}


@container
class Mixture(NamedTuple):
    """A belief for each mode: ``mean (B, K, n)``, ``cov (B, K, n, n)``, ``log_probs (B, K)``."""

    mean: Tensor
    cov: Tensor
    log_probs: Tensor


@container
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
        innovations: ``(B, T, m)``, each observation less its prediction from the frames before,
            and NaN where it is missing; with ``innovations=True``, as are the next two.
        innovation_covs: ``(B, T, m, m)``, the covariances of those predictions.
        frame_log_likelihoods: ``(B, T)``, the terms of ``log_likelihood``.
        rejected: ``(B, T)``, true where a frame lay outside the ``gate``, and was taken as missing.

    If ``y`` was one sequence without a batch dimension, no field has ``B``.
    """

    means: Tensor
    covs: Tensor
    variances: Tensor
    log_likelihood: Tensor
    cross_covs: Tensor
    mode_probs: Tensor
    final: Mixture
    innovations: Tensor
    innovation_covs: Tensor
    frame_log_likelihoods: Tensor
    rejected: Tensor

    def __init__(self, **fields: Tensor | Mixture | None) -> None:
        vars(self).update({name: value for name, value in fields.items() if value is not None})
        if "covs" in vars(self):
            self.variances = self.covs.diagonal(dim1=-2, dim2=-1)

    @classmethod
    def from_kernel(
        cls, frames: Frames, outputs: dict[str, Tensor], **rest: Mixture
    ) -> "Posterior":
        """A kernel's outputs in the dtype of ``y``. One that the batch shares is expanded."""
        B, dtype = frames.values.shape[0], frames.values.dtype
        fields = {k: v.bool() if k == "rejected" else cast(v, dtype) for k, v in outputs.items()}
        whole = {k: v if v.shape[0] == B else v.expand(B, *v.shape[1:]) for k, v in fields.items()}
        return cls(**whole, **rest)

    def to(self, dtype: torch.dtype) -> "Posterior":
        """With its numbers in another dtype. ``final`` stays in working precision."""
        numbers = {k: v for k, v in vars(self).items() if k not in ("final", "rejected")}
        return Posterior(**vars(self) | {k: v.to(dtype) for k, v in numbers.items()})

    def returned(self, frames: Frames) -> "Posterior":
        """As the caller expects it: without ``B`` if ``y`` had none."""
        return self.unbatched() if frames.single else self

    def unbatched(self) -> "Posterior":
        """The posterior of a batch of one, without ``B``."""
        first = {
            name: value[0] if isinstance(value, Tensor) else Mixture(*(part[0] for part in value))
            for name, value in vars(self).items()
        }
        return Posterior(**first)

    def by_frame(self) -> dict[str, Tensor]:
        """The fields that have the leading dimensions ``(B, T)``."""
        return {k: v for k, v in vars(self).items() if isinstance(v, Tensor) and v.ndim > 1}

    def __getattr__(self, name: str) -> NoReturn:
        hint = f": pass {_OPTIONS[name]}" if name in _OPTIONS else ""
        raise AttributeError(f"this posterior has no {name!r}{hint}")

    def __repr__(self) -> str:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        shapes = ", ".join(f"{name}={tuple(value.shape)}" for name, value in tensors.items())
        return f"Posterior({shapes})"
