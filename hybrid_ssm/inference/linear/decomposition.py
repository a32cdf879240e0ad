"""Deng and Shen's decomposition filter: each block of the state uses only its own channels.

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
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import Gaussian, diagonal, occurs
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.linear.kalman import linear_pass
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.inference.unimodal.history import Frame, Smoothed
from hybrid_ssm.inference.unimodal.kernels import run_kernel
from hybrid_ssm.inference.unimodal.precision import refuse_vague
from hybrid_ssm.inference.unimodal.recursion import COVARIANCE, Form, Options, per_frame, run_pass
from hybrid_ssm.settings import require

# For each block in turn, how many states and how many channels it has.
Blocks = Sequence[Sequence[int]]


@eager
def decomposition_filter(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    blocks: Blocks,
    local: bool = False,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """Filter with a block-diagonal gain. The likelihood takes the blocks as independent.

    Args:
        blocks: ``(states, channels)`` for each block, in the order of the state and of ``y``.
        local: also drop the covariances between blocks, which is far cheaper. ``covs`` is then an
            estimate, no longer the covariance of this filter's own error.

    Other arguments as for `kalman_filter`.
    """
    options = Options(False, full_covs, diagnostics=Diagnostics(innovations, gate))
    frames, p, sizes = _read(model, y, lengths, blocks)
    refuse_vague(p["P0"], p["Q"][:, 0], p["H"][:, 0], p["R"][:, 0])
    if local:
        states, _ = _owners(sizes, frames)
        p["P0"] = p["P0"] * (states[:, None] == states)
    if not native.chosen(backend, frames.values, *p.values()):
        return _torch(frames, p, sizes, local, options).returned(frames)
    inputs: dict[str, Any] = {
        "y": frames.values.double().contiguous(),
        "sizes": torch.tensor(sizes),
        "local": local,
    }
    return run_kernel("decomposition", frames, options, **inputs | p).returned(frames)


@eager
def decomposition_smoother(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    blocks: Blocks,
    full_covs: bool = True,
    lag_one: bool = False,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """`decomposition_filter`, then the backward pass of Rauch, Tung and Striebel, on torch.

    If no parameter couples the blocks, that is `kalman_smoother`, which then does the work.
    """
    options = Options(True, full_covs, lag_one, diagnostics=Diagnostics(innovations, gate))
    frames, p, sizes = _read(model, y, lengths, blocks)
    coupled = native.symbolic() or _coupled(p, *_owners(sizes, frames))
    # The two differ in their gradients for the elements that would couple the blocks.
    if not coupled and not (torch.is_grad_enabled() and any(v.requires_grad for v in p.values())):
        return linear_pass(model, frames, options, backend).returned(frames)
    native.chosen(backend, obstacle="it has no decomposition smoother")
    refuse_vague(p["P0"], p["Q"][:, 0], p["H"][:, 0], p["R"][:, 0])
    return _torch(frames, p, sizes, False, options).returned(frames)


def block_sizes(blocks: Blocks, n: int, m: int) -> Blocks:
    """The blocks, checked against a model of ``n`` states and ``m`` channels."""
    try:
        sizes = [[states, channels] for states, channels in blocks]
    except (TypeError, ValueError):
        sizes = []
    sound = all(isinstance(size, Integral) and size > 0 for pair in sizes for size in pair)
    adds_up = sound and [sum(column) for column in zip(*sizes, strict=True)] == [n, m]
    expected = f"pairs of positive (states, channels) that add up to ({n}, {m})"
    require(adds_up, "blocks", expected, blocks)
    return [[int(size) for size in pair] for pair in sizes]


def _read(
    model: LinearGaussian, y: Any, lengths: Any, blocks: Blocks
) -> tuple[Frames, dict[str, Tensor], Blocks]:
    expect_model("model", model, LinearGaussian)
    m, n = model.H.shape[-2:]
    frames = Frames.read(y, lengths, m)
    return frames, model.expanded(frames), block_sizes(blocks, n, m)


def _owners(sizes: Blocks, frames: Frames) -> list[Tensor]:
    """The block of each state ``(n,)``, and of each channel ``(m,)``."""
    owners = (
        [k for k, size in enumerate(each) for _ in range(size)] for each in zip(*sizes, strict=True)
    )
    return [torch.tensor(each, device=frames.values.device) for each in owners]


def _coupled(p: dict[str, Tensor], states: Tensor, channels: Tensor) -> bool:
    owners = {"n": states, "m": channels}
    return any(
        occurs((distinct(p[name], p[name].ndim - 2) != 0) & (owners[i][:, None] != owners[j]))
        for name in ("F", "Q", "H", "R", "P0")
        for i, j in [tuple(SHAPES[name])]
    )


def _torch(
    frames: Frames, p: dict[str, Tensor], sizes: Blocks, local: bool, options: Options
) -> Posterior:
    states, channels = _owners(sizes, frames)
    kept = states[:, None] == states if local else True

    def predict(state: Gaussian, *step: Tensor) -> Gaussian:
        mean, cov = gaussian.predict(state, *step)
        return Gaussian(mean, cov * kept)

    update = partial(_update, states, channels, kept)
    form = Form(COVARIANCE.start, predict, update, _smooth)
    steps, observations = per_frame(p["F"], p["u"], p["Q"]), per_frame(p["H"], p["d"], p["R"])
    maps = (lambda t, _: steps[t]), (lambda t, _: observations[t])
    return run_pass(frames, Gaussian(p["m0"], p["P0"]), *maps, options, form).posterior


def _smooth(history: Sequence[Frame]) -> Smoothed:
    """The Rauch-Tung-Striebel pass. After a gain that is not optimal, no other form equals it.

    ``error`` follows the rounding errors of the covariances through the smoother's gains.
    """
    last = history[-1].filtered
    beliefs, cross_covs, error = [last], [], torch.zeros_like(last.cov)
    for t in range(len(history) - 1, 0, -1):
        (step, predicted, *_), earlier = history[t], history[t - 1]
        belief, cross = gaussian.smooth(earlier.filtered, beliefs[-1], *step)
        beliefs.append(belief)
        cross_covs.append(cross)
        with torch.no_grad():
            gain = gaussian.solve_semidefinite(predicted.cov, step.matrix @ earlier.filtered.cov).mT
            rounding = torch.finfo(error.dtype).eps * diagonal(predicted.cov).diag_embed()
            error = gain @ (error + rounding) @ gain.mT
        if occurs(bad := diagonal(error) > 1e-4 * diagonal(earlier.predicted.cov).abs()):
            raise NumericalError(
                f"sequence {int(bad.nonzero()[0, 0])}, frame {t}: the predicted covariance is too "
                "nearly singular for the decomposition smoother: use kalman_smoother"
            )
    return Smoothed(beliefs[::-1], [torch.zeros_like(last.cov), *cross_covs[::-1]])


def _update(
    states: Tensor, channels: Tensor, kept: Any, state: Gaussian, y: Tensor, *observation: Tensor
) -> tuple[Gaussian, Tensor]:
    """`gaussian.update` by blocks. ``states (n,)`` and ``channels (m,)`` say which each is in."""
    innovation, H, R = gaussian.innovate(state.mean, y, *observation)
    HP = H @ state.cov
    L, singular = gaussian.cholesky((HP @ H.mT + R) * (channels[:, None] == channels))
    gain = torch.cholesky_solve(HP * (channels[:, None] == states), L).mT
    mean, cov = gaussian.correct(state, gain, innovation, H, R)
    log_density = gaussian.whiten(innovation, L, y)[1].masked_fill(singular, torch.nan)
    return Gaussian(mean, cov * kept), log_density
