"""A linear system to start EM from, made from the data and from whatever values are given."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.linear.kalman import kalman_filter
from hybrid_ssm.inference.models import SHAPES, LinearGaussian
from hybrid_ssm.learning import lds
from hybrid_ssm.nn.bank import Standardiser

_DOUBT = 0.1  # the share of each variance added to the noise: EM is slow to leave a small one


def guess(
    runs: list[Tensor],
    n: int,
    states: list[Tensor] | None = None,
    given: Mapping[str, Any] | None = None,
) -> LinearGaussian:
    """Regress on the ``states (T, n)`` of ``runs (T, m)``, or else on a stand-in for them.

    The other parameters are made to suit those ``given``, of which the first regime's are used.
    """
    fixed = {}
    for name, value in (given or {}).items():
        value, rank = as_tensor(name, value).to(runs[0]), len(SHAPES[name])
        fixed[name] = value.reshape(-1, *(value.shape[-rank:] or [1] * rank))[0]
    model = regress(runs, states or stand_in(runs, n, fixed), fixed)
    if states or "H" not in fixed:
        return model
    y, lengths = pad_sequence(runs, batch_first=True), [len(run) for run in runs]
    options = [replace(each, **fixed) for each in noise_splits(model)]
    return max(
        options, key=lambda each: float(kalman_filter(each, y, lengths).log_likelihood.sum())
    )


def noise_splits(model: LinearGaussian) -> list[LinearGaussian]:
    """The model with less and less of its noise in the dynamics, and more in the observations.

    A stand-in that solves ``y = H x`` takes in all the noise of ``y``. Each step between two such
    states has it twice, and EM would take hundreds of iterations to give it back.
    """
    seen = (model.H @ model.Q @ model.H.mT).reshape(-1, *model.R.shape).mean(0)
    shares = [2.0**-i for i in range(11)]
    return [replace(model, Q=a * model.Q, R=model.R + (1 - a) / 2 * seen) for a in shares]


def regress(
    runs: list[Tensor],
    states: list[Tensor],
    fixed: Mapping[str, Tensor],
    regimes: list[Tensor] | None = None,
    K: int = 1,
) -> LinearGaussian:
    """The closed form for known ``states``, with wider noises. The dynamics go by ``regimes``."""
    (y_mean, y_std), (x_mean, x_std) = _spread(runs), _spread(states)
    P, R, zero, n = x_std.square().diag(), y_std.square().diag(), y_std.new_zeros, len(x_std)
    F = zero(K, n, n) if regimes else zero(n, n)
    model = LinearGaussian(F, P, zero(len(R), n), R, x_mean, P, x_mean, y_mean)
    # The noises are left wide here, so that the smoother can follow the states whatever they do.
    model = replace(model, **{k: v for k, v in fixed.items() if k not in ("Q", "R", "P0")})
    y, x = (pad_sequence(each, batch_first=True) for each in (runs, states))
    frames = Frames.read(y, [len(run) for run in runs])
    groups = pad_sequence(regimes, batch_first=True) if regimes else None
    model = lds.maximise(model, lds.expect(model, frames, x, groups), [*fixed, "P0"])
    return replace(model, **{"Q": model.Q + _DOUBT * P, "R": model.R + _DOUBT * R, **fixed})


def stand_in(runs: list[Tensor], n: int, fixed: Mapping[str, Tensor]) -> list[Tensor]:
    """Rough states ``(T, n)``: principal components, unless ``H`` fixes what the state means.

    Then they are the least-squares solution of ``y[t + i] = H F^i x[t] + d``, with as many frames
    ``i`` as it takes if ``F`` is given too. Components fill the directions that remain open.
    """
    mean, std = _spread(runs)
    components = _components([((y - mean) / std).nan_to_num() for y in runs], n)
    if "H" not in fixed:
        return components
    H, d = fixed["H"] / std[:, None], fixed.get("d", torch.zeros_like(mean))
    rows = [H]
    while "F" in fixed and len(rows) < n and torch.linalg.matrix_rank(torch.cat(rows)) < n:
        rows.append(rows[-1] @ fixed["F"])
    seen = torch.cat(rows)
    rank, inverse = int(torch.linalg.matrix_rank(seen)), torch.linalg.pinv(seen)
    unseen = torch.linalg.svd(seen).Vh[rank:]
    solved = [_windows((_held(y, mean) - d) / std, len(rows)) @ inverse.T for y in runs]
    size = float(_spread(solved)[1].max())
    return [x + size * rest[:, rank:] @ unseen for x, rest in zip(solved, components, strict=True)]


def _spread(runs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each channel; 0 and 1 for one that is never seen."""
    values = torch.cat(runs)
    scaler = Standardiser(values.shape[1]).to(values.device)
    scaler.fit(values)
    return scaler.mean.nan_to_num(), scaler.std.nan_to_num(1)


def _held(y: Tensor, mean: Tensor) -> Tensor:
    """``y (T, m)`` with each gap filled by the value before it, or else by the ``mean``."""
    times = torch.arange(len(y), device=y.device)[:, None]
    held = y.gather(0, (times * ~y.isnan()).cummax(0).values)
    return held.where(~held.isnan(), mean)


def _windows(y: Tensor, span: int) -> Tensor:
    """``(T, span m)``: each frame of ``y (T, m)`` with those after it. The last one repeats."""
    times = torch.arange(len(y), device=y.device)[:, None] + torch.arange(span, device=y.device)
    return y[times.clamp(max=len(y) - 1)].flatten(1)


def _components(runs: list[Tensor], n: int) -> list[Tensor]:
    """The ``n`` principal components of each frame with the next few, at unit variance."""
    span = 1 + math.ceil(n / runs[0].shape[1])
    padded = (pad(run, (0, 0, 0, span - 1)) for run in runs)
    windows = torch.cat([run.unfold(0, span, 1).flatten(1) for run in padded])
    variances, axes = torch.linalg.eigh(windows.T @ windows / len(windows))
    scores = windows @ axes[:, -n:] / variances[-n:].clamp(min=1e-6).sqrt()
    return list(scores.flip(1).split([len(run) for run in runs]))
