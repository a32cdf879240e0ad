"""Maximum likelihood for a linear dynamic system with a drive term, after Deng and Shen.

The system is three regressions: the start, the dynamics and the observation model. The E-step gives
their expected moments in each regime, and the M-step refits them (Shumway and Stoffer 1982).
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.gaussian import Affine, Gaussian, eye_like
from hybrid_ssm.inference.linear.decomposition import Blocks, decomposition_smoother
from hybrid_ssm.inference.linear.kalman import kalman_smoother
from hybrid_ssm.inference.models import (
    SHAPES,
    LinearGaussian,
    expand,
    expect_model,
    read_regimes,
)
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning import em, regression
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.learning.expectations import PARTS, Smoothed, statistics
from hybrid_ssm.settings import require

FLOOR = 1e-9

Known = dict[str, Tensor]  # frozen parameters that change from run to run or from frame to frame


class LinearFit(NamedTuple):
    """The ``model`` learned, and the data's ``log_likelihoods`` as each iteration began."""

    model: LinearGaussian
    log_likelihoods: Tensor


@untraceable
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

    Warns if the likelihood falls or never rises, or if a noise ends at its floor.

    Args:
        model: where to start. With ``regimes``, a parameter may have a leading ``(K,)``. A frozen
            one may change from frame to frame or, without ``regimes``, from run to run.
        y: NaN marks a missing channel. One run may be ``(T, m)``.
        lengths: ``(B,)``, the frames in each run.
        iterations: how many to run.
        frozen: the names of the parameters that stay as they are.
        states: ``(B, T, n)``, NaN where hidden. With nothing missing, one iteration is the closed
            form, wherever it starts.
        regimes: ``(B, T)``, each frame's regime. The dynamics, the observation model and the start
            are each learned for every regime if one of their parameters has ``(K,)``, else shared.
        blocks: smooth by the decomposition filter, with these blocks.
        floor: the least variance of a noise, as a share of the variance of what it is added to.
    """
    expect_model("model", model, LinearGaussian)
    frames = read_runs(y, lengths, model, frozen, floor)
    bare, known = set_aside(model, frames, frozen, regimes is not None)
    held: set[str] = set()
    fitted, log_likelihoods = em.iterate(
        bare,
        partial(expect, frames=frames, states=states, regimes=regimes, blocks=blocks, known=known),
        partial(maximise, frozen=frozen, floor=floor, held=held),
        iterations,
        exact=blocks is None,
    )
    warn_of_floor(held, floor)
    return LinearFit(copied(fitted, model, frozen), log_likelihoods)


def read_runs(
    y: Any, lengths: Any, model: LinearGaussian | None, frozen: Collection[str], floor: float
) -> Frames:
    """Check the arguments that all learners of linear systems share. The runs are in float64."""
    require(0 <= floor < 1, "floor", "a share from 0 to below 1", floor)
    check_names("frozen", frozen, SHAPES)
    frames = Frames.read(y, lengths, model.H.shape[-2] if model else None)
    require(frames.complete or not frames.padded().isnan().all(), "y", "some values", "only NaN")
    return replace(frames, values=frames.values.double())


def check_names(setting: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse a list with a name that is not known."""
    require(not isinstance(names, str), setting, "a list of names", names)
    for name in names:
        if name not in known:
            raise InputError(f"{setting}: {name!r} is unknown; choose from {', '.join(known)}")


def set_aside(
    model: LinearGaussian, frames: Frames, frozen: Collection[str], by_regime: bool
) -> tuple[LinearGaussian, Known]:
    """The model with zeros for the parameters that vary in the data, and those, ``(B, T, ...)``."""
    known, zeros = {}, {}
    for *others, noise in PARTS.values():
        for name in filter(None, (*others, noise)):
            value, rank = getattr(model, name), len(SHAPES[name])
            if value.ndim <= rank + by_regime:
                continue
            if name not in frozen:
                shape = tuple(value.shape)
                if value.ndim == rank + 1:
                    raise InputError(f"regimes: expected some, or {name} frozen, as it is {shape}")
                raise InputError(f"{name}: changes from frame to frame, {shape}, so freeze it")
            if name == noise and (free := [k for k in others if k and k not in frozen]):
                raise InputError(
                    f"{name}: is known for each run or frame, so freeze {' and '.join(free)} too"
                )
            known[name] = expand(frames, name, value)
            zeros[name] = value.new_zeros(value.shape[-rank:])
    return replace(model, **zeros), known


def copied(
    fitted: LinearGaussian, start: LinearGaussian, frozen: Collection[str]
) -> LinearGaussian:
    """``fitted`` with copies of the ``frozen`` parameters, so that it shares no caller's tensor."""
    return replace(fitted, **{name: getattr(start, name).clone() for name in frozen})


def expect(
    model: LinearGaussian,
    frames: Frames,
    states: Any = None,
    regimes: Any = None,
    blocks: Blocks | None = None,
    known: Known | None = None,
    origins: dict[str, Tensor] | None = None,
) -> Statistics:
    """The `statistics` of runs in float64, with the ``log_likelihood``."""
    K, groups, known = model.regime_count(), frames.valid.long() - 1, known or {}
    if K and regimes is None:
        raise InputError(f"regimes: expected some, since the model has parameters for {K}")
    if regimes is not None:
        if not K:
            raise InputError("regimes: expected none, since no parameter has a leading (K,)")
        regimes = read_regimes(_as_batch("regimes", regimes, frames), K, frames)
        model, groups = model.along(regimes), groups + regimes
    model = replace(model, **known)
    posterior = _smooth(model, frames, states, blocks)
    state = Gaussian(posterior.means, posterior.covs)
    before = Gaussian(state.mean[:, :-1], state.cov[:, :-1])
    smoothed = Smoothed(state, before, posterior.cross_covs[:, 1:], groups)
    total = {"log_likelihood": posterior.log_likelihood.sum()}
    whole = replace(frames, single=False)
    return statistics(model, whole, smoothed, K or 1, known, origins) | total


def maximise(
    model: LinearGaussian,
    statistics: Statistics,
    frozen: Collection[str] = (),
    floor: float = FLOOR,
    held: set[str] | None = None,
) -> LinearGaussian:
    """The likeliest model with the same ``frozen`` parameters. What the data leave open stays.

    ``held`` is set to the names of the noises that the floor kept from sinking.
    """
    n, held = model.F.shape[-1], set() if held is None else held
    origins = {part: statistics[f"{part}_origin"] / statistics["batches"] for part in PARTS}
    overall = statistics["observation"].sum(0)
    x_floors, y_floors = (
        floor * regression.variances(overall, origins["observation"], z)
        for z in (slice(n), slice(n, None))
    )
    learned: dict[str, Tensor] = {}
    held.clear()
    for part, names in PARTS.items():
        given = {name: getattr(model, name) for name in names if name}
        shared = all(value.ndim == len(SHAPES[name]) for name, value in given.items())
        moments = statistics[part].sum(0) if shared else statistics[part]
        *matrix, offset, noise = (value.to(moments) for value in given.values())
        current = Affine(matrix[0] if matrix else offset.new_zeros(n, 0), offset, noise)
        free = [name in given and name not in frozen for name in names]
        fitted = regression.refit(current, moments, origins[part], matrix=free[0], offset=free[1])
        if free[2]:
            floors = y_floors if part == "observation" else x_floors
            noise, bound = regression.bounded(fitted.noise, noise, floors)
            fitted = fitted._replace(noise=noise)
            held.update([names[2]] * bound)
        learned |= {
            name: new for name, new, wanted in zip(names, fitted, free, strict=True) if wanted
        }
    return replace(model, **learned)


def warn_of_floor(held: Collection[str], floor: float) -> None:
    """Say that the noises in ``held`` were not learned, if there are any."""
    if held:
        warnings.warn(
            f"{', '.join(sorted(held))}: the data ask for less noise than the floor, {floor:g} of "
            "their variance, allows. Lower floor, or freeze what is known exactly",
            stacklevel=4,
        )


def _as_batch(name: str, value: Any, frames: Frames, *own: int) -> Tensor:
    """``(B, T, *own)``: a value for each frame, which beside a single run needs no ``B``."""
    value, expected = as_tensor(name, value), (*frames.valid.shape, *own)
    if frames.single and value.shape in (expected[1:], expected[1:2] if own == (1,) else None):
        value = value.reshape(expected)
    require(value.shape == expected, name, f"the shape {expected}", tuple(value.shape))
    return value


def _with_states(
    model: LinearGaussian, frames: Frames, states: Any
) -> tuple[LinearGaussian, Tensor]:
    """The model and the observations, with ``states`` as further channels that have no noise."""
    n = model.F.shape[-1]
    x = Frames.read(_as_batch("states", states, frames, n), frames.lengths, n, "states").values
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
