"""Deng and Shen's decomposition filter: each block of the state hears only its own channels.

The gain is block-diagonal, and the best such gain for the step at hand. That is the Kalman filter
when no parameter couples the blocks, and an approximation otherwise.
"""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import COVARIANCE, SINGULAR, per_frame, recurse
from hybrid_ssm.settings import require

# For each block in turn, how many states and how many channels it has.
Blocks = Sequence[Sequence[int]]


def decomposition_filter(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    blocks: Blocks,
    local: bool = False,
    full_covs: bool = True,
    backend: native.Backend = None,
) -> Posterior:
    """Filter with a block-diagonal gain. The likelihood takes the blocks as independent.

    Args:
        blocks: ``(states, channels)`` for each block, in the order of the state and of ``y``.
        local: also drop the covariances between blocks, which is far cheaper. ``covs`` is then an
            estimate, no longer the covariance of this filter's own error.

    Other arguments as for `kalman_filter`.
    """
    frames, p, sizes = _read(model, y, lengths, blocks)
    if not native.chosen(backend, frames.values, *p.values()):
        return _torch(frames, p, sizes, local, smoothed=False, full_covs=full_covs)
    B, T, n = p["u"].shape
    outputs = {"means": native.zeros(B, T, n), "log_likelihood": native.zeros(B)}
    outputs |= (
        {"covs": native.zeros(B, T, n, n)} if full_covs else {"variances": native.zeros(B, T, n)}
    )
    data = {"y": frames.values.double().contiguous(), "lengths": frames.lengths, "sizes": sizes}
    native.run("decomposition", SINGULAR, smooth=False, local=local, **data, **p, **outputs)
    return Posterior(**{name: value.to(frames.values.dtype) for name, value in outputs.items()})


def decomposition_smoother(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    blocks: Blocks,
    full_covs: bool = True,
    lag_one: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """`decomposition_filter`, then the backward pass of `kalman_smoother`. It runs on torch."""
    native.chosen(backend, obstacle="it has no decomposition smoother")
    frames, p, sizes = _read(model, y, lengths, blocks)
    return _torch(frames, p, sizes, False, smoothed=True, full_covs=full_covs, lag_one=lag_one)


def block_sizes(blocks: Blocks, n: int, m: int) -> Tensor:
    """``(blocks, 2)``, checked against a model of ``n`` states and ``m`` channels."""
    try:
        sizes = [[states, channels] for states, channels in blocks]
    except (TypeError, ValueError):
        sizes = []
    sound = all(isinstance(size, Integral) and size > 0 for pair in sizes for size in pair)
    adds_up = sound and [sum(column) for column in zip(*sizes, strict=True)] == [n, m]
    expected = f"pairs of positive (states, channels) that add up to ({n}, {m})"
    require(adds_up, "blocks", expected, blocks)
    return torch.tensor(sizes, dtype=torch.int64)


def _read(
    model: LinearGaussian, y: Any, lengths: Any, blocks: Blocks
) -> tuple[Frames, dict[str, Tensor], Tensor]:
    expect_model("model", model, LinearGaussian)
    m, n = model.H.shape[-2:]
    frames = Frames.read(y, lengths, m)
    return frames, model.expanded(frames), block_sizes(blocks, n, m)


def _torch(
    frames: Frames, p: dict[str, Tensor], sizes: Tensor, local: bool, **options: Any
) -> Posterior:
    states, channels = (torch.repeat_interleave(each).to(frames.values.device) for each in sizes.T)
    algebra = COVARIANCE._replace(update=partial(_update, states, channels, local))
    steps, sensors = per_frame(p["F"], p["u"], p["Q"]), per_frame(p["H"], p["d"], p["R"])
    maps = (lambda t, _: steps[t]), (lambda t, _: sensors[t])
    return recurse(frames, Gaussian(p["m0"], p["P0"]), *maps, algebra=algebra, **options)


def _update(
    states: Tensor, channels: Tensor, local: bool, state: Gaussian, y: Tensor, *sensor: Tensor
) -> tuple[Gaussian, Tensor]:
    """`gaussian.update` by blocks. ``states (n,)`` and ``channels (m,)`` say which each is in."""
    kept = states[:, None] == states if local else True
    state = Gaussian(state.mean, state.cov * kept)
    innovation, H, R = gaussian.innovate(state.mean, y, *sensor)
    HP = H @ state.cov
    L, singular = gaussian.cholesky((HP @ H.mT + R) * (channels[:, None] == channels))
    gain = torch.cholesky_solve(HP * (channels[:, None] == states), L).mT
    mean, cov = gaussian.correct(state, gain, innovation, H, R)
    log_density = gaussian.whiten(innovation, L, y)[1].masked_fill(singular, torch.nan)
    return Gaussian(mean, cov * kept), log_density
