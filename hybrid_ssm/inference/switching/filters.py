"""Filters and smoothers for switching models: interacting multiple models (IMM), and GPB2.

Both keep one Gaussian for each mode. The IMM merges them before a step and runs ``K`` Kalman
filters; GPB2 runs one for each pair of modes and merges afterwards. Both are smoothed by Kim's
backward pass over pairs of modes.
"""

from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import choose
from hybrid_ssm.inference.models import Switching, expect_model, shaped
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.recursion import SINGULAR, gather, per_frame
from hybrid_ssm.inference.switching import mixture
from hybrid_ssm.settings import require

_FAILURE = f"no mode is possible, {SINGULAR}"


def imm_filter(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    backend: native.Backend = None,
) -> Posterior:
    """The IMM's belief about each frame's state and mode, given the frames up to it.

    Args:
        model: the system, of ``K`` modes.
        y: ``(B, T, m)``; NaN marks a missing channel.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        log_weights: ``(B, T, K)``, further evidence for each mode; minus infinity forbids it.
        prune: drop the modes whose probability is below this share of the largest.
        full_covs: if false, keep only the variances.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve.
    """
    return _infer(model, y, lengths, log_weights, prune, full_covs, backend)


def imm_smoother(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    backend: native.Backend = None,
) -> Posterior:
    """The IMM's belief given the whole sequence. Arguments as for `imm_filter`."""
    return _infer(model, y, lengths, log_weights, prune, full_covs, backend, smoothed=True)


def gpb2_filter(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    backend: native.Backend = None,
) -> Posterior:
    """GPB2's belief given the frames so far. Arguments as for `imm_filter`."""
    return _infer(model, y, lengths, log_weights, prune, full_covs, backend, pairwise=True)


def gpb2_smoother(
    model: Switching,
    y: Any,
    lengths: Any = None,
    *,
    log_weights: Any = None,
    prune: float = 0.0,
    full_covs: bool = True,
    backend: native.Backend = None,
) -> Posterior:
    """GPB2's belief given the whole sequence. Arguments as for `imm_filter`."""
    options = {"pairwise": True, "smoothed": True}
    return _infer(model, y, lengths, log_weights, prune, full_covs, backend, **options)


def _infer(
    model: Switching,
    y: Any,
    lengths: Any,
    log_weights: Any,
    prune: float,
    full_covs: bool,
    backend: native.Backend,
    pairwise: bool = False,
    smoothed: bool = False,
) -> Posterior:
    expect_model("model", model, Switching)
    require(0 <= prune < 1, "prune", "a share from 0 to below 1", prune)
    frames = Frames.read(y, lengths, model.modes.H.shape[-2])
    p = model.expanded(frames)
    K = model.initial.shape[-1]
    log_weights = shaped("log_weights", torch.zeros(K) if log_weights is None else log_weights, K)
    p["log_weights"] = frames.parameter("log_weights", log_weights, 1, "logarithms")
    run = _native if native.chosen(backend, frames.values, *p.values()) else _torch
    return run(frames, p, prune, full_covs, pairwise, smoothed)


def _torch(
    frames: Frames,
    p: dict[str, Tensor],
    prune: float,
    full_covs: bool,
    pairwise: bool,
    smoothed: bool,
) -> Posterior:
    dynamics, sensors = per_frame(p["F"], p["u"], p["Q"]), per_frame(p["H"], p["d"], p["R"])
    transitions, valid = p["transition"].unbind(1), frames.valid.unbind(1)
    evidence = p["log_weights"].clamp(min=logarithms.log_zero(p["m0"])).unbind(1)
    belief = Mixture(p["m0"], p["P0"], logarithms.log(p["initial"]))
    beliefs, log_densities = [], []
    for t, y in enumerate(frames.padded().unbind(1)):
        log_A = logarithms.log(transitions[t])
        if t > 0 and pairwise:
            log_flows = mixture.flows(belief, log_A) + evidence[t][..., None]
            log_flows = logarithms.prune(log_flows.flatten(1), prune).view_as(log_flows)
            now = mixture.pairwise_step(belief, log_flows, y, dynamics[t], sensors[t])
        else:
            now = mixture.interact(belief, log_A, dynamics[t]) if t > 0 else belief
            now = now._replace(log_probs=logarithms.prune(now.log_probs + evidence[t], prune))
            now = mixture.observe(now, y, sensors[t])
        log_probs, log_density = logarithms.normalise(logarithms.prune(now.log_probs, prune))
        belief = choose(valid[t], now._replace(log_probs=log_probs), belief)
        beliefs.append(belief)
        log_densities.append(log_density)
    log_likelihood = frames.total(torch.stack(log_densities, 1), _FAILURE)

    for t in reversed(range(1, len(beliefs)) if smoothed else ()):
        log_A = logarithms.log(transitions[t])
        earlier = mixture.step_back(beliefs[t - 1], beliefs[t], log_A, dynamics[t], prune)
        beliefs[t - 1] = choose(valid[t], earlier, beliefs[t - 1])
    return Posterior(
        **gather(frames, [mixture.overall(each) for each in beliefs], full_covs),
        mode_probs=frames.trim(torch.stack([each.log_probs for each in beliefs], 1).exp()),
        log_likelihood=log_likelihood,
        final=belief,
    )


def _native(
    frames: Frames,
    p: dict[str, Tensor],
    prune: float,
    full_covs: bool,
    pairwise: bool,
    smoothed: bool,
) -> Posterior:
    B, T, K, n = p["u"].shape
    outputs = {"means": native.zeros(B, T, n), "mode_probs": native.zeros(B, T, K)}
    outputs["log_likelihood"] = native.zeros(B)
    if full_covs:
        outputs["covs"] = native.zeros(B, T, n, n)
    else:
        outputs["variances"] = native.zeros(B, T, n)
    final = Mixture(native.zeros(B, K, n), native.zeros(B, K, n, n), native.zeros(B, K) - torch.inf)
    native.run(
        "switching",
        _FAILURE,
        y=frames.values.double().contiguous(),
        lengths=frames.lengths,
        smooth=smoothed,
        pairwise=pairwise,
        prune=prune,
        last_means=final.mean,
        last_covs=final.cov,
        last_log_probs=final.log_probs,
        **p,
        **outputs,
    )
    return Posterior(**{k: v.to(frames.values.dtype) for k, v in outputs.items()}, final=final)
