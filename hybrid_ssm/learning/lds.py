"""Maximum likelihood for a linear dynamic system with a drive term, after Deng and Shen.

The system is three regressions: the start, the dynamics and the sensor. The E-step gives their
expected moments in each regime, and the M-step refits them.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.gaussian import Affine, eye_like, innovate, matvec, solve_semidefinite
from hybrid_ssm.inference.linear.decomposition import Blocks, decomposition_smoother
from hybrid_ssm.inference.linear.kalman import kalman_smoother
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expand, expect_model, read_regimes
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.learning import em, regression
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.settings import require

# The matrix, the offset and the noise of each regression. The start has no input.
PARTS = {"start": ("", "m0", "P0"), "dynamics": ("F", "u", "Q"), "sensor": ("H", "d", "R")}
FLOOR = 1e-9


class LinearFit(NamedTuple):
    """The ``model`` learned, and the data's ``log_likelihoods`` as each iteration began."""

    model: LinearGaussian
    log_likelihoods: Tensor


@torch.no_grad()
def fit_linear(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    iterations: int = 50,
    frozen: Collection[str] = (),
    states: Any = None,
    regimes: Any = None,
    blocks: Blocks | None = None,
    floor: float = FLOOR,
) -> LinearFit:
    """Learn a linear system from the runs ``y (B, T, m)`` by EM, in float64.

    Args:
        model: where to start. With ``regimes``, a parameter may have a leading ``(K,)``.
        y: NaN marks a missing channel.
        lengths: ``(B,)``, the frames in each run.
        iterations: how many to run.
        frozen: the names of the parameters that stay as they are.
        states: ``(B, T, n)``, NaN where hidden. With nothing missing, one iteration is the closed
            form, wherever it starts.
        regimes: ``(B, T)``, each frame's regime. The dynamics, the sensor and the start are each
            learned for every regime if one of their parameters has ``(K,)``, and else shared.
        blocks: smooth by the decomposition filter, with these blocks.
        floor: the least variance of a noise, as a share of the variance of what it is added to.
    """
    expect_model("model", model, LinearGaussian)
    require(0 <= floor < 1, "floor", "a share from 0 to below 1", floor)
    check_names("frozen", frozen, SHAPES)
    model, log_likelihoods = em.iterate(
        model,
        partial(expect, y=y, lengths=lengths, states=states, regimes=regimes, blocks=blocks),
        partial(maximise, frozen=frozen, floor=floor),
        iterations,
        exact=blocks is None,
    )
    return LinearFit(model, log_likelihoods)


def check_names(setting: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse a list with a name that is not known."""
    require(not isinstance(names, str), setting, "a list of names", names)
    for name in names:
        if name not in known:
            raise InputError(f"{setting}: {name!r} is unknown; choose from {', '.join(known)}")


def expect(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    states: Any = None,
    regimes: Any = None,
    blocks: Blocks | None = None,
) -> Statistics:
    """The moments ``(K, D, D)`` of each of `PARTS`, the ``log_likelihood`` and the ``frames``."""
    m, n = model.H.shape[-2:]
    frames = Frames.read(y, lengths, m)
    frames = replace(frames, values=frames.values.double())
    K, groups = model.regime_count(), frames.valid.long() - 1
    if K and regimes is None:
        raise InputError(f"regimes: expected some, since the model has parameters for {K}")
    if regimes is not None:
        if not K:
            raise InputError("regimes: expected none, since no parameter has a leading (K,)")
        regimes = read_regimes(regimes, K, frames)
        model, groups = model.along(regimes), groups + regimes
    posterior, K = _smooth(model, frames, states, blocks), K or 1
    x, covs, steps = posterior.means, posterior.covs, _weights(groups[:, 1:], K)

    start = regression.grouped_moments(x[:, 0], x[:, 0, :0], groups[:, 0].contiguous(), K)
    start[:, 1:, 1:] += _total(covs[:, :1], _weights(groups[:, :1], K))

    # The runs lie end to end, and the step from one into the next is in no group.
    flat, moved = x.flatten(0, 1), pad(groups[:, 1:], (1, 0), value=-1).flatten()
    dynamics = regression.grouped_moments(flat[:-1], flat[1:], moved[1:], K)
    before, after = slice(1, 1 + n), slice(1 + n, None)
    cross = _total(posterior.cross_covs[:, 1:], steps)
    dynamics[:, before, before] += _total(covs[:, :-1], steps)
    dynamics[:, after, after] += _total(covs[:, 1:], steps)
    dynamics[:, after, before] += cross
    dynamics[:, before, after] += cross.mT
    return {
        "start": start,
        "dynamics": dynamics,
        "sensor": _sensor_moments(model, frames, posterior, groups, K),
        "log_likelihood": posterior.log_likelihood.sum(),
        "frames": frames.lengths.sum().to(x),
    }


def maximise(
    model: LinearGaussian,
    statistics: Statistics,
    frozen: Collection[str] = (),
    floor: float = FLOOR,
) -> LinearGaussian:
    """The likeliest model with the same ``frozen`` parameters. What the data leave open stays."""
    n = model.F.shape[-1]
    overall = statistics["sensor"].sum(0)
    x_floors, y_floors = (
        floor * regression.variances(overall, z) for z in (slice(n), slice(n, None))
    )
    learned: dict[str, Tensor] = {}
    for part, names in PARTS.items():
        given = {name: getattr(model, name) for name in names if name}
        shared = all(value.ndim == len(SHAPES[name]) for name, value in given.items())
        moments = statistics[part].sum(0) if shared else statistics[part]
        *matrix, offset, noise = (value.to(moments) for value in given.values())
        current = Affine(matrix[0] if matrix else offset.new_zeros(n, 0), offset, noise)
        free = [name in given and name not in frozen for name in names]
        floors = y_floors if part == "sensor" else x_floors
        fitted = regression.refit(current, moments, floors, matrix=free[0], offset=free[1])
        learned |= {
            name: new for name, new, wanted in zip(names, fitted, free, strict=True) if wanted
        }
    return replace(model, **learned)


def _with_states(
    model: LinearGaussian, frames: Frames, states: Any
) -> tuple[LinearGaussian, Tensor]:
    """The model and the observations, with ``states`` as further channels that have no noise."""
    n = model.F.shape[-1]
    expected = (*frames.values.shape[:2], n)
    x = as_tensor("states", states)
    require(x.shape == expected, "states", f"the shape {expected}", tuple(x.shape))
    x = Frames.read(x, frames.lengths, n, "states").values
    H = torch.cat([eye_like(model.H).expand(*model.H.shape[:-2], n, n), model.H], -2)
    model = replace(model, H=H, d=pad(model.d, (n, 0)), R=pad(model.R, (n, 0, n, 0)))
    return model, torch.cat([x.to(frames.values), frames.values], 2)


def _smooth(model: LinearGaussian, frames: Frames, states: Any, blocks: Blocks | None) -> Posterior:
    y = frames.values
    if states is not None:
        require(blocks is None, "blocks", "none, since the states are observed", blocks)
        model, y = _with_states(model, frames, states)
    if blocks is not None:
        return decomposition_smoother(model, y, frames.lengths, blocks=blocks, lag_one=True)
    return kalman_smoother(model, y, frames.lengths, lag_one=True)


def _sensor_moments(
    model: LinearGaussian, frames: Frames, posterior: Posterior, groups: Tensor, K: int
) -> Tensor:
    """A frame with nothing in it is left out. A missing channel is hidden, as the state is."""
    x, y, n = posterior.means, frames.values, posterior.means.shape[2]
    size = 1 + n + y.shape[2]
    spread = y.new_zeros(K, size, size)
    if not frames.complete:
        y = frames.padded()
        seen = ~y.isnan()
        groups = groups.masked_fill(~seen.any(2), -1)
        if (gaps := seen.any(2) & ~seen.all(2)).any():
            H, d, R = (expand(frames, name, getattr(model, name))[gaps] for name in PARTS["sensor"])
            error, H_seen, R_seen = innovate(x[gaps], y[gaps], H, d, R)
            # Given the state, the noise in the channels seen tells of the noise in the others.
            J = solve_semidefinite(R_seen, R * seen[gaps][..., None]).mT
            y[gaps] = matvec(H, x[gaps]) + d + matvec(J, error)
            G, each = H - J @ H_seen, _weights(groups[gaps][None], K)
            GP = G @ posterior.covs[gaps]
            spread[:, 1 + n :, 1 : 1 + n] = _total(GP[None], each)
            spread = spread + spread.mT
            spread[:, 1 + n :, 1 + n :] = _total((GP @ G.mT + R - J @ R)[None], each)
    spread[:, 1 : 1 + n, 1 : 1 + n] = _total(posterior.covs, _weights(groups, K))
    samples = x.flatten(0, 1), y.flatten(0, 1), groups.flatten()
    return regression.grouped_moments(*samples, K) + spread


def _weights(groups: Tensor, K: int) -> Tensor:
    """``(B, K, T)``: one in the regime of each frame of ``groups (B, T)``, and none for -1."""
    return (groups[:, None] == torch.arange(K, device=groups.device)[:, None]).double()


def _total(matrices: Tensor, weights: Tensor) -> Tensor:
    """``(K, a, b)``: the sums of ``matrices (B, T, a, b)`` under ``weights (B, K, T)``."""
    if not matrices.stride(0):  # the batch shares them
        matrices, weights = matrices[:1], weights.sum(0, keepdim=True)
    return (weights @ matrices.flatten(2)).sum(0).unflatten(1, matrices.shape[2:])
