"""The time loop of the switching filters and smoothers on the torch back end."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, Gaussian, choose, occurs
from hybrid_ssm.inference.innovations import NO_DIAGNOSTICS, Diagnostics
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.maps import Map, first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching import mixture, two_filter
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.inference.unimodal.precision import refuse_vague
from hybrid_ssm.inference.unimodal.recursion import SINGULAR, gather

FAILURE = f"no mode is possible, {SINGULAR}"


class Options(NamedTuple):
    """What to run, on either back end. The arguments of `imm_smoother` say the rest.

    Attributes:
        pairwise: GPB2, not the IMM.
        smoother: the backward pass, if any.
        by_mode: with the two-filter smoother, also give what EM needs: ``mode_means (B, T, K, n)``,
            ``mode_covs (B, T, K, n, n)`` and the expected ``transitions (B, K, K)``.
    """

    pairwise: bool = False
    smoother: str | None = None
    prune: float = 0.0
    full_covs: bool = True
    diagnostics: Diagnostics = NO_DIAGNOSTICS
    by_mode: bool = False


class Step(NamedTuple):
    """What the filter used to reach a frame, and the smoother uses to leave it."""

    y: Tensor
    log_A: Tensor
    dynamics: Affine
    observation: Affine


@eager
def recurse(
    model: Switching, frames: Frames, log_weights: Tensor, options: Options, job: Job | None = None
) -> Posterior:
    """Filter with the further evidence ``log_weights (B, T, K)``, then smooth if asked."""
    job = job or Job(NonlinearGaussian.of(model.modes), frames, modes=model.initial.shape[-1])
    beliefs, steps, fields = _filter(model, job, log_weights, options)
    final = beliefs[-1]
    if options.smoother == "kim":
        beliefs = _kim(frames, beliefs, steps, options.prune)
    elif options.smoother:
        beliefs, transitions = _two_filter(frames, beliefs, steps, options.prune)
    if options.by_mode:
        means, covs, _ = (torch.stack(each, 1) for each in zip(*beliefs, strict=True))
        fields |= {"mode_means": frames.trim(means), "mode_covs": frames.trim(covs)}
        fields |= {"transitions": transitions}
    return Posterior(
        **gather(frames, [mixture.overall(each) for each in beliefs], options.full_covs),
        mode_probs=frames.trim(torch.stack([each.log_probs for each in beliefs], 1).exp()),
        **fields,
        final=final,
    )


def _filter(
    model: Switching, job: Job, log_weights: Tensor, options: Options
) -> tuple[list[Mixture], list[Step], dict[str, Tensor]]:
    """The belief at each frame, the steps into all but the first, and the posterior's scores."""
    frames, (f, h) = job.frames, (part.per_frame() for part in job.on_torch())
    prior = job.model.prior(frames, job.modes)
    chain, prune = model.chain(frames), options.prune
    transitions, valid = chain["transition"].unbind(1), frames.valid.unbind(1)
    log_weights = log_weights.clamp(min=logarithms.log_zero(log_weights))
    evidence = log_weights.expand(*frames.valid.shape, -1).unbind(1)
    belief = predicted = Mixture(*prior, logarithms.log(chain["initial"]))
    beliefs, steps, log_densities, innovations, rejected = [], [], [], [], []
    for t, y in enumerate(frames.padded().unbind(1)):
        if t > 0:
            log_A = logarithms.log(transitions[t])
            mixed = mixture.mix(belief, log_A)
            dynamics = _linearised(f[t], mixed, valid[t], t)
            predicted = mixture.advance(mixed, dynamics)
        log_probs = logarithms.prune(predicted.log_probs + evidence[t], prune)
        predicted = predicted._replace(log_probs=log_probs)
        observation = _linearised(h[t], predicted, valid[t], t, y[:, None])
        if t == 0:
            refuse_vague(prior.cov, f[0].noise, observation.matrix, observation.noise)
        if options.diagnostics:
            innovation, outside = mixture.diagnose(predicted, y, observation, options.diagnostics)
            innovations.append(innovation)
            rejected.append(outside)
            y = y.masked_fill(outside[:, None], torch.nan)
        if t > 0 and options.pairwise:
            log_pairs = mixture.log_joint(belief, log_A) + evidence[t][..., None]
            log_pairs = mixture.prune_pairs(log_pairs, prune)
            now = mixture.pairwise_step(belief, log_pairs, y, dynamics, observation)
        else:
            now = mixture.observe(predicted, y, observation)
        log_probs, log_density = logarithms.normalise(logarithms.prune(now.log_probs, prune))
        belief = choose(valid[t], now._replace(log_probs=log_probs), belief)
        beliefs.append(belief)
        log_densities.append(log_density)
        if t > 0:
            steps.append(Step(y, log_A, dynamics, observation))
    fields = {"log_likelihood": frames.total(torch.stack(log_densities, 1), FAILURE)}
    fields |= options.diagnostics.fields(frames, innovations, rejected, log_densities)
    return beliefs, steps, fields


def _kim(frames: Frames, filtered: list[Mixture], steps: list[Step], prune: float) -> list[Mixture]:
    beliefs = [filtered[-1]]
    for t, step in reversed(list(enumerate(steps))):
        earlier = mixture.kim_step(filtered[t], beliefs[-1], step.log_A, step.dynamics, prune)
        beliefs.append(choose(frames.valid[:, t + 1], earlier, filtered[t]))
    return beliefs[::-1]


def _two_filter(
    frames: Frames, filtered: list[Mixture], steps: list[Step], prune: float
) -> tuple[list[Mixture], Tensor]:
    """The smoothed beliefs, and the expected number of each transition, ``(B, K, K)``."""
    later = end = two_filter.start(filtered[-1])
    beliefs, transitions = [filtered[-1]], end.pairs
    for t, step in reversed(list(enumerate(steps))):
        valid = frames.valid[:, t + 1]
        # In the padding, let the mode stay: then a pair is possible whatever the transitions are.
        stay = logarithms.log(torch.diag_embed(torch.ones_like(filtered[t].log_probs)))
        step = step._replace(log_A=step.log_A.where(valid[:, None, None], stay))
        smoothed, future, pairs = two_filter.step(filtered[t], later, *step, prune)
        smoothed, future = choose(valid, smoothed, filtered[t]), choose(valid, future, end.future)
        if occurs(failed := ~smoothed.mean.isfinite().flatten(1).all(1)):
            raise NumericalError(f"sequence {int(failed.nonzero()[0])}, frame {t + 1}: {FAILURE}")
        later = two_filter.Backward(smoothed, future, pairs)
        transitions = transitions + pairs.where(valid[:, None, None], 0)
        beliefs.append(smoothed)
    return beliefs[::-1], transitions


def _linearised(
    part: Map, belief: Mixture, valid: Tensor, t: int, y: Tensor | None = None
) -> Affine:
    """A map's first-order expansion at each mode's mean, as in the extended Kalman filter."""
    affine = part.approximate(Gaussian(belief.mean, belief.cov), first_order, y)
    if part.linear:
        return affine
    # A state that is already lost is reported with the likelihood.
    used = valid[:, None] & ~logarithms.impossible(belief.log_probs)
    part.require_sound(affine, used & belief.mean.isfinite().all(-1), t)
    finite = affine.offset.isfinite().all(-1) & affine.noise.isfinite().flatten(-2).all(-1)
    return choose(finite | used, affine, Affine(*map(torch.zeros_like, affine)))
