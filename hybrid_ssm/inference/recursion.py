"""The time loop of every single-Gaussian filter and smoother on the torch back end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference import gaussian, roots
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, Gaussian, choose
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.roots import Belief

# The affine map that holds at frame t, given the belief that it is about to be applied to.
Linearise = Callable[[int, Belief], Affine]

SINGULAR = "the observation's predicted covariance is singular, or a value overflowed"
NO_ROOTS = "it has no square-root form"


class Algebra(NamedTuple):
    """One way to carry a belief: how to make it from a `Gaussian`, and its three steps."""

    start: Callable[[Gaussian], Any]
    predict: Callable[..., Any]
    update: Callable[..., tuple[Any, Tensor]]
    smooth: Callable[..., tuple[Any, Tensor]]


COVARIANCE = Algebra(lambda prior: prior, gaussian.predict, gaussian.update, gaussian.smooth)
SQUARE_ROOT = Algebra(roots.factor, roots.predict, roots.update, roots.smooth)


def per_frame(matrix: Tensor, offset: Tensor, noise: Tensor) -> list[Affine]:
    """Split maps with the leading dimensions ``(B, T)`` into one for each frame."""
    parts = zip(matrix.unbind(1), offset.unbind(1), noise.unbind(1), strict=True)
    return [Affine(*part) for part in parts]


def gather(frames: Frames, states: Sequence[Belief], full_covs: bool) -> dict[str, Tensor]:
    """A belief for each frame, as the fields of a `Posterior`."""
    means = frames.trim(torch.stack([state.mean for state in states], 1))
    if full_covs:
        return {"means": means, "covs": frames.trim(torch.stack([s.cov for s in states], 1))}
    variances = torch.stack([state.cov.diagonal(dim1=-2, dim2=-1) for state in states], 1)
    return {"means": means, "variances": frames.trim(variances)}


def recurse(
    frames: Frames,
    prior: Gaussian,
    dynamics: Linearise,
    sensor: Linearise,
    *,
    smoothed: bool,
    full_covs: bool = True,
    lag_one: bool = False,
    square_root: bool = False,
    algebra: Algebra = COVARIANCE,
) -> Posterior:
    """Filter from ``prior (B,)``, then smooth if asked."""
    start, predict, update, smooth = SQUARE_ROOT if square_root else algebra
    valid = frames.valid.unbind(1)
    state, states, steps, log_densities = start(prior), [], [], []
    for t, y in enumerate(frames.padded().unbind(1)):
        if t > 0:
            steps.append(dynamics(t, state))
            state = choose(valid[t], predict(state, *steps[-1]), state)
        state, log_density = update(state, y, *sensor(t, state))
        states.append(state)
        log_densities.append(log_density)
    log_likelihood = frames.total(torch.stack(log_densities, 1), SINGULAR)

    cross_covs = [torch.zeros_like(state.cov)] * len(states)
    for t in reversed(range(1, len(states)) if smoothed else ()):
        earlier, cross_covs[t] = smooth(states[t - 1], states[t], *steps[t - 1])
        states[t - 1] = choose(valid[t], earlier, states[t - 1])
    return Posterior(
        **gather(frames, states, full_covs),
        cross_covs=frames.trim(torch.stack(cross_covs, 1)) if lag_one else None,
        log_likelihood=log_likelihood,
    )
