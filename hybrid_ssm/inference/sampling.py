"""Drawing sequences from a model, and paths from its posterior."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, distinct, require_count
from hybrid_ssm.inference.gaussian import Gaussian, pivoted_root
from hybrid_ssm.inference.linear.kalman import linear_pass
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import container, eager
from hybrid_ssm.inference.unimodal.recursion import Options


@container
class Sample(NamedTuple):
    """``states (B, T, n)``, ``observations (B, T, m)`` and, if they switch, ``modes (B, T)``."""

    states: Tensor
    observations: Tensor
    modes: Tensor | None = None


@eager
def sample(
    model: LinearGaussian | NonlinearGaussian | Switching,
    frames: int,
    batch: int = 1,
    *,
    generator: torch.Generator | None = None,
) -> Sample:
    """Draw ``batch`` sequences of ``frames`` frames, in the dtype and on the device of ``R``.

    Given the modes, the draws are differentiable with respect to the parameters.
    """
    expect_model("model", model, LinearGaussian, NonlinearGaussian, Switching)
    require_count("frames", frames)
    require_count("batch", batch)
    R = model.modes.R if isinstance(model, Switching) else model.R
    layout = Frames.read(R.new_zeros(batch, frames, R.shape[-1]), None)
    K = model.initial.shape[-1] if isinstance(model, Switching) else None
    general = NonlinearGaussian.of(model.modes if isinstance(model, Switching) else model)
    prior, f, h = (
        general.prior(layout, K),
        general.dynamics(layout, K),
        general.observation(layout, K),
    )
    modes = None
    if isinstance(model, Switching):
        modes = _run_chain(**model.chain(layout), generator=generator)
        rows, times = (torch.arange(size, device=R.device) for size in (batch, frames))
        prior = Gaussian(*(part[rows, modes[:, 0]] for part in prior))
        f, h = (part.select(rows[:, None], times, modes) for part in (f, h))

    path = [prior.mean + _noise(prior.cov, generator)]
    pushes = (f.offset + _noise(f.noise, generator)).unbind(1)
    for step, push in zip(f.per_frame()[1:], pushes[1:], strict=True):
        path.append(step(path[-1]) + push)
    states = torch.stack(path, 1)
    observations = h(states) + h.offset + _noise(h.noise, generator)
    observations = h.difference(observations, R.new_zeros(()))  # angles from -pi to pi
    return Sample(states.to(R.dtype), observations.to(R.dtype), modes)


def sample_posterior(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    draws: int = 1,
    generator: torch.Generator | None = None,
    backend: native.Backend = None,
) -> Tensor:
    """Whole paths of states given ``y``: ``(draws, B, T, n)``, with zeros in the padding.

    Each is the smoother's mean once a draw of the model's own noise has been added to ``m0``, ``u``
    and ``y`` (Papandreou and Yuille 2010). That is exact, for covariances of any rank, and
    differentiable in the parameters and in ``y``. Other arguments as for `kalman_smoother`.
    """
    expect_model("model", model, LinearGaussian)
    require_count("draws", draws)
    frames = Frames.read(y, lengths, model.H.shape[-2])
    p = model.expanded(frames)
    for name, cov in (("m0", "P0"), ("u", "Q"), ("d", "R")):
        p[name] = (p[name] + _noise(p[cov], generator, draws)).flatten(0, 1)
    for name in ("P0", "F", "Q", "H", "R"):
        value = distinct(p[name], p[name].ndim - 2)
        p[name] = value if len(value) == 1 else torch.cat([value] * draws)
    values, repeated = frames.widened().values.repeat(draws, 1, 1), frames.lengths.repeat(draws)
    copies = replace(frames, values=values, lengths=repeated, single=False)
    means = linear_pass(LinearGaussian(**p), copies, Options(True, full_covs=False), backend).means
    paths = means.unflatten(0, (draws, -1)).to(frames.values.dtype)
    return paths[:, 0] if frames.single else paths


def _noise(cov: Tensor, generator: torch.Generator | None, *draws: int) -> Tensor:
    """``(*draws, ..., n)`` from ``N(0, cov (..., n, n))``. A shared covariance is factored once."""
    shape = (*draws, *cov.shape[:-1])
    white = torch.randn(shape, generator=generator, dtype=cov.dtype, device=cov.device)
    return torch.einsum("...ij,...j->...i", pivoted_root(distinct(cov, cov.ndim - 2)), white)


def _run_chain(transition: Tensor, initial: Tensor, generator: torch.Generator | None) -> Tensor:
    """A path of modes ``(B, T)``, from ``transition (B, T, K, K)`` and ``initial (B, K)``."""
    rows = torch.arange(len(initial), device=initial.device)
    path: list[Tensor] = []
    for t in range(transition.shape[1]):
        probs = transition[rows, t, path[-1]] if t else initial
        path.append(torch.multinomial(probs, 1, generator=generator)[:, 0])
    return torch.stack(path, 1)
