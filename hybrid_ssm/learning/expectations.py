"""From a smoother's beliefs to the expected moments of a linear system's three regressions.

The start, the dynamics and the observation model are each ``output = A input + b + noise``. Their
moments are those of `regression`, taken about an origin near the data so that they keep their
digits however far from zero that is.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import (
    Gaussian,
    diagonal,
    innovate,
    matvec,
    solve_semidefinite,
)
from hybrid_ssm.inference.models import PRIOR, LinearGaussian, expand
from hybrid_ssm.learning import regression
from hybrid_ssm.learning.em import Statistics

# The matrix, the offset and the noise of each regression. The start has no input.
PARTS = {"start": ("", "m0", "P0"), "dynamics": ("F", "u", "Q"), "observation": ("H", "d", "R")}

_CHUNK = 1 << 18  # elements of the covariances of frames with gaps, held at once


class Samples(NamedTuple):
    """Beliefs about a regression's ``inputs (B, T, a)`` and ``outputs (B, T, b)``.

    Attributes:
        groups: ``(B, T)``, each sample's regime, or -1 to leave it out.
        weights: ``(B, T)``, each sample's probability; one if None.
        input_covs, cross_covs, output_covs: ``(B, T, ...)``; zero if None. The second is
            ``Cov(output, input)``.
    """

    inputs: Tensor
    outputs: Tensor
    groups: Tensor
    weights: Tensor | None
    input_covs: Tensor | None = None
    cross_covs: Tensor | None = None
    output_covs: Tensor | None = None

    def less(self, A: Tensor | None, b: Tensor | None) -> "Samples":
        """With ``A input + b`` taken from each output, for known ``A, b (B, T, ...)``."""
        outputs = self.outputs if b is None else self.outputs - b
        if A is None:
            return self._replace(outputs=outputs)
        assert self.input_covs is not None
        AP, given = A @ self.input_covs, self.cross_covs
        covs = AP @ A.mT + (0 if self.output_covs is None else self.output_covs)
        if given is not None:
            covs = covs - given @ A.mT - A @ given.mT
        cross = -AP if given is None else given - AP
        outputs = outputs - matvec(A, self.inputs)
        return self._replace(outputs=outputs, cross_covs=cross, output_covs=covs)

    def typical(self) -> Tensor | None:
        """``(a + b,)``: a sample to serve as the origin, the last since the first may be adrift."""
        for b in reversed(range(len(self.groups))):
            if used := (self.groups[b] >= 0).nonzero()[-1:, 0].tolist():
                return torch.cat([self.inputs[b, used[0]], self.outputs[b, used[0]]])
        return None

    def moments(self, origin: Tensor, K: int) -> Tensor:
        """``(K, 1 + a + b, 1 + a + b)``: the expected moments about ``origin (a + b,)``."""
        left, right = self.inputs, self.outputs
        regimes = torch.arange(K, device=origin.device)[:, None]
        shares = (self.groups[:, None] == regimes).to(origin)
        if self.weights is None:
            total = regression.grouped_moments(left, right, self.groups, K, origin)
        else:
            shares, kept = shares * self.weights[:, None], self.groups >= 0
            total = regression.moments(torch.cat([left, right], 2)[kept] - origin, shares.mT[kept])
        a, b = slice(1, 1 + left.shape[2]), slice(1 + left.shape[2], None)
        if self.input_covs is not None:
            total[:, a, a] += _total(self.input_covs, shares)
        if self.output_covs is not None:
            total[:, b, b] += _total(self.output_covs, shares)
        if self.cross_covs is not None:
            cross = _total(self.cross_covs, shares)
            total[:, b, a] += cross
            total[:, a, b] += cross.mT
        return total


class Smoothed(NamedTuple):
    """A smoother's belief about each frame's ``state (B, T)``, in the frame's regime.

    Attributes:
        before: ``(B, T - 1)``, the state before each frame but the first.
        cross_covs: ``(B, T - 1, n, n)``, the covariance of those frames' states with that.
        groups, weights: as in `Samples`.
    """

    state: Gaussian
    before: Gaussian
    cross_covs: Tensor
    groups: Tensor
    weights: Tensor | None = None


def statistics(
    model: LinearGaussian,
    frames: Frames,
    smoothed: Smoothed,
    K: int,
    known: Collection[str] = (),
    origins: dict[str, Tensor] | None = None,
) -> Statistics:
    """The moments ``(K, D, D)`` of each of `PARTS`, their origins, and the count of ``frames``.

    Args:
        model: the system in each frame.
        frames: the observations.
        smoothed: what they tell of the states.
        K: the number of regimes.
        known: the parameters whose effect is taken from the outputs, leaving zero to be fitted.
        origins: one for each part, by default from the data. Batches add up only if they share it.
    """
    zero = frames.values.new_zeros
    result = {"frames": frames.lengths.sum() + zero(()), "batches": 1 + zero(())}
    for part, sets in _samples(model, frames, smoothed).items():
        A, b = (_known(model, frames, name) if name in known else None for name in PARTS[part][:2])
        origin, total = origins[part] if origins else None, zero(())
        for samples, at in sets:
            samples = samples.less(*(v if v is None else v[at] for v in (A, b)))
            origin = samples.typical() if origin is None else origin
            size = samples.inputs.shape[2] + samples.outputs.shape[2]
            total = total + samples.moments(zero(size) if origin is None else origin, K)
        result[part], result[f"{part}_origin"] = total, zero(size) if origin is None else origin
    # The floors go by the values that were seen. Those filled in have the noise's own variance, and
    # would let it sink for ever.
    y = (frames.padded() if frames.ragged else frames.values).flatten(0, 1)
    # The observation's origin is no help where a known effect has been taken from it.
    shared = origins or {"H", "d"}.isdisjoint(known)
    centred = y - (result["observation_origin"][-y.shape[1] :] if shared else y.nanmean(0))
    powers = (y == y).to(y), centred.nan_to_num_(), centred.square(), y.nan_to_num().square_()
    return result | {"channels": torch.stack([y.new_ones(len(y)) @ each for each in powers])}


def origins_of(model: LinearGaussian) -> dict[str, Tensor]:
    """Origins that any batch can use: the first frame's expected state and observation."""
    y = matvec(model.H, model.m0) + model.d
    x, y = (each.reshape(-1, each.shape[-1]).mean(0).double() for each in (model.m0, y))
    return {"start": x, "dynamics": torch.cat([x, x]), "observation": torch.cat([x, y])}


def _known(model: LinearGaussian, frames: Frames, name: str) -> Tensor:
    value = expand(frames, name, getattr(model, name))
    return value[:, None] if name in PRIOR else value


def _samples(
    model: LinearGaussian, frames: Frames, smoothed: Smoothed
) -> dict[str, Iterable[tuple[Samples, Any]]]:
    """Each part's sets of samples, each with its index into the frames ``(B, T)``."""
    (x, P), before, cross_covs, groups, weights = smoothed

    def shares(at: Any) -> tuple[Tensor, Tensor | None]:
        return groups[at], None if weights is None else weights[at]

    def observed() -> Iterator[tuple[Samples, Any]]:
        if frames.complete:
            yield Samples(x, frames.values, groups, weights, P), every
            return
        missing = frames.padded().isnan()
        yield Samples(x, frames.values, groups.masked_fill(missing.any(2), -1), weights, P), every
        # A frame with nothing in it tells nothing of the observation model.
        gaps = (missing.any(2) & ~missing.all(2)).nonzero()
        H, d, R = (_known(model, frames, name) for name in PARTS["observation"])
        if model.R.count_nonzero() == diagonal(model.R).count_nonzero():
            R = diagonal(R)
        for some in gaps.split(1 + _CHUNK // missing.shape[2] ** 2) if len(gaps) else ():
            at = tuple(some.T[:, None])
            partial = Samples(x[at], frames.values[at], *shares(at), P[at])
            yield _filled(partial, H[at], d[at], R[at]), at

    every, first, later = ((slice(None), t) for t in (slice(None), slice(1), slice(1, None)))
    start = Samples(x[first][..., :0], x[first], *shares(first), output_covs=P[first])
    steps = Samples(before.mean, x[later], *shares(later), before.cov, cross_covs, P[later])
    return {"start": [(start, first)], "dynamics": [(steps, later)], "observation": observed()}


def _filled(partial: Samples, H: Tensor, d: Tensor, R: Tensor) -> Samples:
    """Frames whose missing channels are hidden variables, as the state is.

    Given the state, the noise in the channels ``o`` that are seen tells of that in the others::

        J = R[:, o] R[o, o]^-1
        y | x ~ N(H x + d + J (y - H x - d)[o], R - J R[o, :])

    A diagonal ``R`` comes as its variances, and ``J`` then only selects what is seen.
    """
    (x, y), P, missing = partial[:2], partial.input_covs, partial.outputs.isnan()
    assert P is not None
    if R.ndim == d.ndim:
        G, means = H * missing[..., None], y.where(~missing, matvec(H, x) + d)
        covs = (R * missing).diag_embed()
    else:
        error, H_seen, R_seen = innovate(x, y, H, d, R)
        J = solve_semidefinite(R_seen, R * ~missing[..., None]).mT
        G, means, covs = H - J @ H_seen, matvec(H, x) + d + matvec(J, error), R - J @ R
    return partial._replace(outputs=means, cross_covs=G @ P, output_covs=covs.add_(G @ P @ G.mT))


def _total(matrices: Tensor, weights: Tensor) -> Tensor:
    """``(K, a, b)``: the sums of ``matrices (B, T, a, b)`` under ``weights (B, K, T)``."""
    if not matrices.stride(0):  # the batch shares them
        matrices, weights = matrices[:1], weights.sum(0, keepdim=True)
    return (weights @ matrices.flatten(2)).sum(0).unflatten(1, matrices.shape[2:])
