"""Maximum likelihood for a linear dynamic system with a drive term, after Deng and Shen.

The system is three regressions: the start, the dynamics and the observation model. The E-step gives
their expected moments in each regime, and the M-step refits them (Shumway and Stoffer 1982).
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeVar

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
    read_regimes,
)
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.learning import regression
from hybrid_ssm.learning.acceleration import NOISES
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.learning.expectations import PARTS, Smoothed, statistics
from hybrid_ssm.settings import require

FLOOR = 1e-9

Model = TypeVar("Model", LinearGaussian, NonlinearGaussian)
Known = dict[str, Tensor]  # frozen parameters that change from run to run or from frame to frame


def read_runs(
    y: Any, lengths: Any, model: LinearGaussian | None, frozen: Collection[str], floor: float
) -> Frames:
    """Check the arguments that all learners of linear systems share. The runs are in float64."""
    require(0 <= floor < 1, "floor", "a share from 0 to below 1", floor)
    check_names("frozen", frozen, SHAPES)
    frames = Frames.read(y, lengths, model.H.shape[-2] if model else None)
    require(frames.complete or not frames.padded().isnan().all(), "y", "some values", "only NaN")
    return replace(frames, values=frames.values.double())


def unpadded(values: Tensor, frames: Frames) -> list[Tensor]:
    """Each run ``(T, ...)`` of ``values (B, T, ...)``."""
    return [run[:length] for run, length in zip(values, frames.lengths, strict=True)]


def check_names(setting: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse a list with a name that is not known."""
    require(not isinstance(names, str), setting, "a list of names", names)
    for name in names:
        if name not in known:
            raise InputError(f"{setting}: {name!r} is unknown; choose from {', '.join(known)}")


def diagonalised(model: Model, diagonal: Collection[str], frozen: Collection[str]) -> Model:
    """A start without the correlations of the noises that are to be learned as ``diagonal``."""
    check_names("diagonal", diagonal, NOISES)
    noises = {name: getattr(model, name) for name in diagonal if name not in frozen}
    return replace(model, **{name: cov * eye_like(cov) for name, cov in noises.items()})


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
        regimes = read_regimes(as_batch("regimes", regimes, frames), K, frames)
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
    diagonal: Collection[str] = (),
) -> LinearGaussian:
    """The likeliest model with the same ``frozen`` parameters. What the data leave open stays.

    ``held`` is set to the names of the noises that the floor kept from sinking. Those in
    ``diagonal`` get no correlations.
    """
    n, held = model.F.shape[-1], set() if held is None else held
    origins = {part: statistics[f"{part}_origin"] / statistics["batches"] for part in PARTS}
    overall, centre = statistics["observation"].sum(0), origins["observation"][:n]
    count, sums, squares = overall[0, 0], overall[0, 1 : 1 + n], overall.diagonal()[1 : 1 + n]
    x_floors = floor * regression.variances(count, sums, squares, squares + count * centre**2)
    y_floors = floor * regression.variances(*statistics["channels"])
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
            mask = eye_like(noise) if names[2] in diagonal else 1
            noise, bound = regression.bounded(fitted.noise * mask, noise * mask, floors)
            fitted = fitted._replace(noise=noise * mask)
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


def as_batch(name: str, value: Any, frames: Frames, *own: int) -> Tensor:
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
    x = Frames.read(as_batch("states", states, frames, n), frames.lengths, n, "states").values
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
