"""The time loop of every single-Gaussian filter and smoother on the torch back end.

It runs in the covariance form, and again in the square-root form if that lost too many digits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, Gaussian, choose, occurs
from hybrid_ssm.inference.innovations import NO_DIAGNOSTICS, Diagnostics, Innovation
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal import adjoint, precision, roots
from hybrid_ssm.inference.unimodal.history import Frame, Smoothed, restart
from hybrid_ssm.inference.unimodal.roots import Belief

# The affine map that holds at frame t, given the belief that it is about to be applied to.
Linearise = Callable[[int, Belief], Affine]

SINGULAR = (
    "the observation's predicted covariance is singular, or a value overflowed: "
    "R may be too small, or P0 too large"
)

# The other causes for which a kernel breaks down, from 1 on.
FAULTS = (
    "f or its Jacobian is not finite",
    "Q is not a covariance at this state",
    "h or its Jacobian is not finite",
    "R is not a covariance at this state",
)

_CHECKED = 32  # frames at a time, for lost digits


class Form(NamedTuple):
    """One way to carry a belief: how to make it from a `Gaussian`, and its three steps."""

    start: Callable[[Gaussian], Any]
    predict: Callable[..., Any]
    update: Callable[..., tuple[Any, Tensor]]
    smooth: Callable[[Sequence[Frame]], Smoothed]
    checked: bool = False  # for lost digits


COVARIANCE = Form(lambda prior: prior, gaussian.predict, gaussian.update, adjoint.smooth, True)
SQUARE_ROOT = Form(roots.start, roots.predict, roots.update, roots.smooth)


class Options(NamedTuple):
    """What a caller wants of a filter or smoother, on either back end."""

    smoothed: bool
    full_covs: bool = True
    lag_one: bool = False
    square_root: bool = False
    diagnostics: Diagnostics = NO_DIAGNOSTICS


class Pass(NamedTuple):
    """A result, its ``log_densities (B, T)``, and whether its form lost too many digits."""

    posterior: Posterior
    log_densities: Tensor
    imprecise: bool


def per_frame(matrix: Tensor, offset: Tensor, noise: Tensor) -> list[Affine]:
    """Split maps with the leading dimensions ``(B, T)`` into one for each frame."""
    parts = zip(matrix.unbind(1), offset.unbind(1), noise.unbind(1), strict=True)
    return [Affine(*part) for part in parts]


def gather(frames: Frames, states: Sequence[Belief], full_covs: bool) -> dict[str, Tensor]:
    """A belief for each frame, as the fields of a `Posterior`."""
    means = frames.trim(torch.stack([state.mean for state in states], 1))
    if full_covs:
        return {"means": means, "covs": frames.trim(torch.stack([s.cov for s in states], 1))}
    variances = torch.stack([gaussian.diagonal(state.cov) for state in states], 1)
    return {"means": means, "variances": frames.trim(variances)}


def recurse(
    frames: Frames,
    prior: Gaussian,
    dynamics: Linearise,
    observation: Linearise,
    form: Form = COVARIANCE,
    **options: Any,
) -> Posterior:
    """Filter from ``prior (B,)``, then smooth if asked. The keywords are those of `Options`."""
    wanted = Options(**options)
    run = partial(run_pass, frames, prior, dynamics, observation, wanted)
    by_roots = SQUARE_ROOT._replace(predict=partial(roots.predict, linked=wanted.smoothed))
    try:
        fast = None if wanted.square_root else run(form)
    except NumericalError:
        fast = None
    if fast and not fast.imprecise:
        return fast.posterior
    if fast and fast.log_densities.requires_grad:
        # A singular root has no gradient. The covariance form has, and it is good to as many
        # digits as that form's likelihood is.
        with torch.no_grad():
            exact = run(by_roots)
        if torch.allclose(fast.log_densities, exact.log_densities, rtol=1e-5, atol=1e-4):
            return _with_gradients(exact.posterior, fast.posterior)
    return run(by_roots).posterior


def run_pass(
    frames: Frames,
    prior: Gaussian,
    dynamics: Linearise,
    observation: Linearise,
    options: Options,
    form: Form,
) -> Pass:
    """Filter, and smooth if asked, in one form."""
    diagnostics, valid = options.diagnostics, frames.valid.unbind(1)
    history: list[Frame] = []
    innovations, rejected, log_densities, imprecise = [], [], [], False
    step, predicted = restart(prior), form.start(prior)
    for t, y in enumerate(frames.padded().unbind(1)):
        earlier = history[-1] if history else None
        if earlier:
            step = dynamics(t, earlier.filtered)
            if frames.ragged:
                # The padding repeats a belief, but tells the smoother nothing about it.
                repeated = Gaussian(earlier.filtered.mean.detach(), earlier.filtered.cov.detach())
                step = choose(valid[t], step, restart(repeated))
            predicted = form.predict(earlier.filtered, *step)
        affine = observation(t, predicted)
        if diagnostics:
            innovations.append(Innovation.of(predicted, y, *affine))
            rejected.append(diagnostics.rejects(innovations[-1]))
            y = y.masked_fill(rejected[-1][:, None], torch.nan)
        filtered, log_density = form.update(predicted, y, *affine)
        history.append(Frame(step, predicted, affine, y, filtered))
        log_densities.append(log_density)
        if form.checked and (t + 1 == len(valid) or t % _CHECKED == 1):
            recent = slice(max(0, t - _CHECKED), t + 1)
            failed = precision.imprecise(Frame.stack(history[recent]))
            imprecise |= occurs(failed & frames.valid[:, recent])
            # The rest of an imprecise pass is good only for its gradient.
            if imprecise and earlier and not log_density.requires_grad:
                raise NumericalError(f"frame {t}: the covariance form lost too many digits")
    by_frame = torch.stack(log_densities, 1)
    log_likelihood = frames.total(by_frame, SINGULAR)

    filtered_only = Smoothed([frame.filtered for frame in history], [])
    result = form.smooth(history) if options.smoothed else filtered_only
    posterior = Posterior(
        **gather(frames, result.beliefs, options.full_covs),
        cross_covs=frames.trim(torch.stack(result.cross_covs, 1)) if options.lag_one else None,
        log_likelihood=log_likelihood,
        **diagnostics.fields(frames, innovations, rejected, log_densities),
    )
    return Pass(posterior, by_frame, imprecise or result.imprecise)


def _with_gradients(values: Posterior, other: Posterior) -> Posterior:
    """The fields of ``values``, with the gradients of the ``other`` posterior's."""
    fields = vars(values)
    for name, value in vars(other).items():
        if value.requires_grad:
            fields[name] = fields[name] + (value - value.detach())
    return Posterior(**fields)
