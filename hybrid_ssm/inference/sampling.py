"""Drawing sequences from a model, and paths from its posterior."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames, distinct, require_count
from hybrid_ssm.inference.gaussian import (
    Affine,
    Gaussian,
    diagonal,
    matvec,
    occurs,
    pivoted_root,
    root,
)
from hybrid_ssm.inference.linear.kalman import linear_pass
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.functions import PerMode, floats_to, own_dtype
from hybrid_ssm.inference.nonlinear.maps import Map, wrap
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.operator import recorded_pass
from hybrid_ssm.inference.nonlinear.recording.program import Recording
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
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
    K = model.initial.shape[-1] if isinstance(model, Switching) else None
    general = NonlinearGaussian.of(model.modes if isinstance(model, Switching) else model)
    R = general.R if isinstance(general.R, Tensor) else general.m0
    layout = Frames.read(R.new_zeros(batch, frames, general.channels or _outputs_of(general)), None)
    job = Job(general, layout, SigmaPoints(), K)  # which, like a draw, need no Jacobian
    prior, (f, h) = general.prior(layout, K), job.on_torch()
    modes = None
    if isinstance(model, Switching):
        modes = _run_chain(**model.chain(layout), generator=generator)
        rows, times = (torch.arange(size, device=R.device) for size in (batch, frames))
        prior = Gaussian(*(part[rows, modes[:, 0]] for part in prior))
        f, h = (part.select(rows[:, None], times, modes) for part in (f, h))

    first = prior.mean + _noise(prior.cov, generator)
    white = _white(f.offset, generator)
    f = replace(f, offset=f.offset + _coloured(f.noise, white))
    states = job.on_core(None, lambda: _path_on_core(first, f, white))
    states = general.wrap(_path_on_torch(first, f, white) if states is None else states)
    cov = h.noise + h.variance_at(states) if h.variance else h.noise
    observations = h.mean_at(states) + _noise(_sound("R", cov) if h.variance else cov, generator)
    observations = h.difference(observations, R.new_zeros(()))  # angles from -pi to pi
    return Sample(states.to(R.dtype), observations.to(R.dtype), modes)


def _outputs_of(model: NonlinearGaussian) -> int:
    """The size of ``y``, where only ``h`` knows it."""
    h = model.h.parts[0] if isinstance(model.h, PerMode) else model.h
    if isinstance(h, Tensor):
        return h.shape[-2]
    given = [model.example[None]] + ([] if model.h_inputs is None else [model.h_inputs[0, :1]])
    given = [torch.cat([each] * 2) for each in given]
    with suppress(RuntimeError):
        return h(*(floats_to(each, own_dtype(h) or torch.float64) for each in given)).shape[-1]
    return h(*(floats_to(each, torch.float32) for each in given)).shape[-1]


def _path_on_torch(first: Tensor, f: Map, white: Tensor) -> Tensor:
    """``(B, T, n)``. The map's offset has its noise, but for what depends on the state."""
    path = [first]
    for step, own in zip(f.per_frame()[1:], white.unbind(1)[1:], strict=True):
        x = wrap(path[-1], f.state_angles)
        push = matvec(root(_sound("Q", step.variance_at(x))), own) if f.variance else 0
        path.append(step.mean_at(x) + push)
    return torch.stack(path, 1)


def _path_on_core(first: Tensor, f: Map, white: Tensor) -> Tensor:
    """The same, as the means of a filter that is sure of its state and observes nothing."""
    (B, T, n), zeros = white.shape, first.new_zeros
    shared: dict[str, Any] = {name: distinct(value) for name, value in f.tensors().items()}
    f = replace(replace(f, **shared), noise=zeros(1, 1, n, n))
    target = white if f.variance else None
    step = f.linear or Recording(f, first[0].detach(), "draw", target).program(first.requires_grad)
    blind = Affine(zeros(1, 1, 1, n), zeros(1, 1, 1), first.new_ones(1, 1, 1, 1))
    frames = Frames(first.new_full((B, T, 1), torch.nan), torch.full((B,), T), False, False)
    return recorded_pass(
        frames, Gaussian(first, zeros(1, n, n)), step, blind, Options(False, False)
    ).means


def _sound(name: str, cov: Tensor) -> Tensor:
    if occurs(cov.isnan()):
        raise NumericalError(f"{name} is not a covariance at a state that was drawn")
    return cov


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
    return _coloured(cov, _white(diagonal(cov).expand(*draws, *cov.shape[:-1]), generator))


def _white(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _coloured(cov: Tensor, white: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", pivoted_root(distinct(cov, cov.ndim - 2)), white)


def _run_chain(transition: Tensor, initial: Tensor, generator: torch.Generator | None) -> Tensor:
    """A path of modes ``(B, T)``, from ``transition (B, T, K, K)`` and ``initial (B, K)``."""
    rows = torch.arange(len(initial), device=initial.device)
    path: list[Tensor] = []
    for t in range(transition.shape[1]):
        probs = transition[rows, t, path[-1]] if t else initial
        path.append(torch.multinomial(probs, 1, generator=generator)[:, 0])
    return torch.stack(path, 1)
