"""Filters and smoothers for switching models: interacting multiple models (IMM), and GPB2.

Both keep one Gaussian for each mode. The IMM (Blom and Bar-Shalom 1988) merges them before a step
and runs ``K`` Kalman filters. GPB2, the generalised pseudo-Bayesian filter of order 2, runs one for
each pair of modes and merges afterwards. Nonlinear modes are linearised as in the extended filter.
"""

from typing import Any, Literal, get_args

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.models import expect_model, shaped
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.switching.operator import run_native, run_recorded
from hybrid_ssm.inference.switching.recursion import Options, recurse
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.settings import require

Method = Literal["two-filter", "kim"]


def imm_filter(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """The IMM's belief about each frame's state and mode, given the frames up to it.

    Args:
        model: the system, of ``K`` modes.
        y: ``(B, T, m)``, or one sequence ``(T, m)``; NaN marks a missing channel.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        log_weights: ``(B, T, K)``, further evidence for each mode; minus infinity forbids it.
        prune: drop the modes whose probability is below this share of the largest.
        full_covs: if false, keep only the variances.
        innovations: also give the innovations of the whole mixture, their covariances, and each
            frame's log-likelihood.
        gate: a probability, such as 0.999. A frame outside that chi-square gate of every possible
            mode is taken as missing, and marked in ``rejected``.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve.
    """
    options = Options(False, None, prune, full_covs, Diagnostics(innovations, gate))
    return infer(model, y, lengths, log_weights, options, backend)


def imm_smoother(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    method: Method = "two-filter",
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """The IMM's belief given the whole sequence. Other arguments as for `imm_filter`.

    ``method="kim"`` is Kim's backward pass, for comparison with published work. It is faster, but
    where the modes differ in noise it can be far worse than the filter.
    """
    options = Options(False, _checked(method), prune, full_covs, Diagnostics(innovations, gate))
    return infer(model, y, lengths, log_weights, options, backend)


def gpb2_filter(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """GPB2's belief given the frames so far. Arguments as for `imm_filter`."""
    options = Options(True, None, prune, full_covs, Diagnostics(innovations, gate))
    return infer(model, y, lengths, log_weights, options, backend)


def gpb2_smoother(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    method: Method = "two-filter",
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    backend: native.Backend = None,
) -> Posterior:
    """GPB2's belief given the whole sequence. Arguments as for `imm_smoother`."""
    options = Options(True, _checked(method), prune, full_covs, Diagnostics(innovations, gate))
    return infer(model, y, lengths, log_weights, options, backend)


def infer(
    model: Switching,
    y: Any,
    lengths: Any,
    log_weights: Any,
    options: Options,
    backend: native.Backend = None,
) -> Posterior:
    """Check the arguments, and run the back end that serves them."""
    expect_model("model", model, Switching)
    require(0 <= options.prune < 1, "prune", "a share from 0 to below 1", options.prune)
    frames, K = Frames.read(y, lengths, model.channels), model.initial.shape[-1]
    log_weights = shaped("log_weights", torch.zeros(K) if log_weights is None else log_weights, K)
    log_weights = frames.parameter("log_weights", log_weights, 1, "logarithms", compact=True)
    if isinstance(model.modes, NonlinearGaussian):
        return _nonlinear(model, model.modes, frames, log_weights, options, backend).returned(
            frames
        )
    tensors = (
        frames.values,
        log_weights,
        model.transition,
        model.initial,
        *vars(model.modes).values(),
    )
    run = run_native if native.chosen(backend, *tensors, operator=True) else recurse
    return run(model, frames, log_weights, options).returned(frames)


@eager
def _nonlinear(
    model: Switching,
    modes: NonlinearGaussian,
    frames: Frames,
    log_weights: Tensor,
    options: Options,
    backend: native.Backend,
) -> Posterior:
    job = Job(modes, frames, modes=model.initial.shape[-1])
    posterior = job.on_core(
        backend, lambda: run_recorded(model, job, log_weights, options, backend)
    )
    return job.finished(posterior or recurse(model, frames, log_weights, options, job))


def _checked(method: str) -> str:
    require(method in get_args(Method), "method", "'two-filter' or 'kim'", method)
    return method
