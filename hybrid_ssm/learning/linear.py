"""EM for a linear system, from its start to its end. The two steps are in `lds`."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from hybrid_ssm.inference.arguments import Frames, as_tensor, require_count
from hybrid_ssm.inference.linear.decomposition import Blocks
from hybrid_ssm.inference.models import LinearGaussian, expect_model, read_regimes
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning import em, lds
from hybrid_ssm.learning.lds_start import guess
from hybrid_ssm.settings import require

LinearFit = em.Fit


@untraceable
@torch.no_grad()
def fit_linear(
    model: LinearGaussian | None,
    y: Any,
    lengths: Any = None,
    *,
    iterations: int | None = None,
    frozen: Collection[str] = (),
    diagonal: Collection[str] = (),
    state_size: int | None = None,
    states: Any = None,
    regimes: Any = None,
    blocks: Blocks | None = None,
    floor: float = lds.FLOOR,
    tolerance: float = em.TOLERANCE,
) -> LinearFit:
    """Learn a linear system from the runs ``y (B, T, m)`` by EM, in float64.

    Warns if the likelihood falls, never rises or keeps rising, or if a noise ends at its floor.

    Args:
        model: where to start, or None to make a start from the data. Where its noises have no
            variance, they get none. With ``regimes``, a parameter may have a leading ``(K,)``. A
            frozen one may change from frame to frame or, without ``regimes``, from run to run.
        y: NaN marks a missing channel. One run may be ``(T, m)``.
        lengths: ``(B,)``, the frames in each run.
        iterations: how many plain ones to run. By default EM is accelerated, and runs until it
            converges.
        frozen: the names of the parameters that stay as they are.
        diagonal: those of ``Q``, ``R`` and ``P0`` that are learned without correlations.
        state_size: without a start, ``n``; by default that of ``states``, or else ``m``.
        states: ``(B, T, n)``, NaN where hidden. With nothing missing, one iteration is the closed
            form, wherever it starts.
        regimes: ``(B, T)``, each frame's regime. The dynamics, the observation model and the start
            are each learned for every regime if one of their parameters has ``(K,)``, else shared.
            Without a start, the dynamics are.
        blocks: smooth by the decomposition filter, with these blocks.
        floor: the least variance of a noise, as a share of the variance of what it is added to.
        tolerance: EM has converged when ten iterations gain less log-likelihood than this.
    """
    if model is not None:
        expect_model("model", model, LinearGaussian)
        require(state_size is None, "state_size", "none, since there is a start", state_size)
    frames = lds.read_runs(y, lengths, model, frozen, floor)
    model = lds.diagonalised(model or _start(frames, state_size, states, regimes), diagonal, frozen)
    bare, known = lds.set_aside(model, frames, frozen, regimes is not None)
    given = {"states": states, "regimes": regimes, "blocks": blocks, "known": known}
    held: set[str] = set()
    fit = em.iterate(
        bare,
        partial(lds.expect, frames=frames, **given),
        partial(lds.maximise, frozen=frozen, floor=floor, held=held, diagonal=diagonal),
        iterations,
        tolerance=tolerance,
        exact=blocks is None,
    )
    lds.warn_of_floor(held, floor)
    return LinearFit(lds.copied(fit.model, model, frozen), fit.log_likelihoods, fit.converged)


def _start(frames: Frames, n: int | None, states: Any, regimes: Any) -> LinearGaussian:
    if states is not None:
        states = as_tensor("states", states).to(frames.values)
        n = n or (states.shape[-1] if states.ndim > 1 else 1)
        states = lds.unpadded(lds.as_batch("states", states, frames, n), frames)
    n = frames.values.shape[2] if n is None else n
    require_count("state_size", n)
    model = guess(lds.unpadded(frames.values, frames), n, states)
    if regimes is None:
        return model
    K = int(read_regimes(regimes, None, frames).max()) + 1
    return replace(model, F=model.F.expand(K, n, n))
