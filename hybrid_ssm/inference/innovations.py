"""Checking a filter against its data: innovations, and a chi-square gate for outliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import cholesky, eye_like, matvec, predict, symmetrize, whiten
from hybrid_ssm.inference.unimodal.roots import Belief, Factored
from hybrid_ssm.settings import require

# With "likelihoods" only the frames' log-likelihoods are needed, which spares a kernel much.
Wanted = bool | Literal["likelihoods"]


class Innovation(NamedTuple):
    """``residual (..., m)``, NaN in the missing channels, and its ``cov (..., m, m)``."""

    residual: Tensor
    cov: Tensor

    @classmethod
    def of(cls, state: Belief, y: Tensor, H: Tensor, d: Tensor, R: Tensor) -> "Innovation":
        """``y - H x - d`` and ``H P H' + R`` for a predicted belief. Shapes as in `update`."""
        if isinstance(state, Factored):
            HS = H @ state.root
            return cls(y - matvec(H, state.mean) - d, symmetrize(HS @ HS.mT + R))
        mean, cov = predict(state, H, d, R)
        return cls(y - mean, cov)

    def distance(self) -> Tensor:
        """``(...)``: the squared Mahalanobis distance over the observed channels."""
        residual, cov = self.residual.detach(), self.cov.detach()
        seen = ~residual.isnan()
        L, singular = cholesky(cov.where(seen[..., :, None] & seen[..., None, :], eye_like(cov)))
        # A singular covariance is the update's to report, so it must get past the gate.
        return whiten(residual.where(seen, 0), L, residual)[0].square().sum(-1).where(~singular, 0)


@dataclass(frozen=True)
class Diagnostics:
    """What a caller asked for with ``innovations=`` and ``gate=``. False if neither."""

    innovations: Wanted = False
    gate: float | None = None

    def __post_init__(self) -> None:
        sound = self.gate is None or (isinstance(self.gate, Real) and 0 < self.gate < 1)
        require(sound, "gate", "a probability between 0 and 1, such as 0.999", self.gate)

    def __bool__(self) -> bool:
        return bool(self.innovations) or self.gate is not None

    def limits(self, m: int) -> Tensor:
        """``(m + 1,)``: the largest distance that passes, by the number of observed channels."""
        if self.gate is None:
            return torch.full((m + 1,), torch.inf, dtype=torch.float64)
        from scipy.special import chdtri  # slow to import

        quantiles = chdtri(range(1, m + 1), 1 - float(self.gate))
        return torch.tensor([torch.inf, *quantiles], dtype=torch.float64)

    def rejects(self, innovation: Innovation) -> Tensor:
        """``(...)``: whether the observation lies outside the gate."""
        seen = ~innovation.residual.isnan()
        if self.gate is None:
            return torch.zeros_like(seen[..., 0])
        limits = self.limits(seen.shape[-1]).to(seen.device, innovation.cov.dtype)
        return innovation.distance() > limits[seen.sum(-1)]

    def fields(
        self,
        frames: Frames,
        innovations: Sequence[Innovation],
        rejected: Sequence[Tensor],
        log_densities: Sequence[Tensor],
    ) -> dict[str, Tensor]:
        """The fields of a `Posterior`, from a value ``(B, ...)`` for each frame."""
        fields = {"rejected": torch.stack([*rejected], 1) & frames.valid} if self else {}
        if self.innovations:
            names = ("innovations", "innovation_covs", "frame_log_likelihoods")
            columns = (*zip(*innovations, strict=True), log_densities)
            for name, column in zip(names, columns, strict=True):
                fields[name] = frames.trim(torch.stack([*column], 1))
        return fields

    def outputs(self, frames: Frames) -> dict[str, Tensor]:
        """The same fields, blank, for a kernel that is also given `limits`."""
        B, T, m = frames.values.shape
        if self.innovations == "likelihoods" and self.gate is None:
            return {"frame_log_likelihoods": native.zeros(B, T)}
        outputs = {"rejected": native.zeros(B, T, dtype=torch.int64)} if self else {}
        if self.innovations:
            outputs["innovations"] = native.zeros(B, T, m)
            outputs["innovation_covs"] = native.zeros(B, T, m, m)
            outputs["frame_log_likelihoods"] = native.zeros(B, T)
        return outputs


NO_DIAGNOSTICS = Diagnostics()
