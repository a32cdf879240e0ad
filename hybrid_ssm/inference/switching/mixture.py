"""One step of the filters and the smoother whose belief is a Gaussian for each mode.

Maps have the leading dimensions ``(B, K)``, and ``log_A (B, K, K)`` is the log transition matrix.
"""

import torch
from torch import Tensor

from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.gaussian import Affine, Gaussian, collapse, predict, smooth, update
from hybrid_ssm.inference.posterior import Mixture


def flows(belief: Mixture, log_A: Tensor) -> Tensor:
    """``(B, K, K)``: the log-probability of mode ``j`` next and mode ``i`` now, at ``[j, i]``."""
    return belief.log_probs.clamp(min=logarithms.log_zero(log_A))[:, None, :] + log_A.mT


def overall(belief: Mixture) -> Gaussian:
    """The mean and covariance of the whole mixture, ``(B,)``."""
    merged = collapse(Gaussian(belief.mean, belief.cov), belief.log_probs.exp()[:, None])
    return Gaussian(merged.mean[:, 0], merged.cov[:, 0])


def interact(belief: Mixture, log_A: Tensor, dynamics: Affine) -> Mixture:
    """The IMM's prediction: each mode starts from the mixture of those that lead to it."""
    log_flows = flows(belief, log_A)
    mixed = collapse(Gaussian(belief.mean, belief.cov), log_flows.softmax(-1))
    return Mixture(*predict(mixed, *dynamics), log_flows.logsumexp(-1))


def observe(belief: Mixture, y: Tensor, sensor: Affine) -> Mixture:
    """Condition every mode on ``y (B, m)``. The weights are left unnormalised."""
    # A mode that has no probability sees nothing, so that it cannot fail.
    seen = torch.where(logarithms.impossible(belief.log_probs)[..., None], torch.nan, y[:, None])
    state, log_density = update(Gaussian(belief.mean, belief.cov), seen, *sensor)
    return Mixture(*state, belief.log_probs + log_density)


def pairwise_step(
    belief: Mixture, log_flows: Tensor, y: Tensor, dynamics: Affine, sensor: Affine
) -> Mixture:
    """GPB2: filter each pair of modes that has weight, then merge those that end alike."""
    log_weights, later, earlier = _pairs(log_flows)
    state = predict(Gaussian(*_take(belief[:2], earlier)), *_take(dynamics, later))
    pairs = observe(Mixture(*state, log_weights), y, Affine(*_take(sensor, later)))
    return _merge(pairs, later, belief.log_probs.shape[1])


def step_back(
    filtered: Mixture, smoothed: Mixture, log_A: Tensor, dynamics: Affine, prune: float
) -> Mixture:
    """Kim's smoother: a Rauch-Tung-Striebel step for each pair of modes, merged by the earlier."""
    log_joint = flows(filtered, log_A).log_softmax(-1) + smoothed.log_probs[..., None]
    # Going back, a pair's weight is only ever shared out, so a negligible one stays so.
    log_joint = logarithms.prune(log_joint.flatten(1), max(prune, 1e-18)).view_as(log_joint)
    log_weights, later, earlier = _pairs(log_joint)
    state, _ = smooth(
        Gaussian(*_take(filtered[:2], earlier)),
        Gaussian(*_take(smoothed[:2], later)),
        *_take(dynamics, later),
    )
    merged = _merge(Mixture(*state, log_weights), earlier, log_A.shape[-1])
    return merged._replace(log_probs=logarithms.normalise(merged.log_probs)[0])


def _pairs(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``P`` heaviest entries of ``(B, K, K)``, enough to hold all that have any weight.

    Returns their log-weights, rows and columns, each ``(B, P)``.
    """
    K, flat = log_weights.shape[-1], log_weights.flatten(1)
    count = K * K if flat.is_meta else int((~logarithms.impossible(flat)).sum(1).max())
    values, index = flat.topk(max(count, 1), sorted=False)
    return values, index // K, index % K


def _take(tensors: tuple[Tensor, ...], modes: Tensor) -> list[Tensor]:
    """From each ``(B, K, ...)``, the ``modes (B, P)``."""
    sequences = torch.arange(len(modes), device=modes.device)[:, None]
    return [tensor[sequences, modes] for tensor in tensors]


def _merge(parts: Mixture, modes: Tensor, K: int) -> Mixture:
    """Collapse the ``parts (B, P)`` that belong to the same one of ``modes (B, P)``."""
    others = modes[:, None, :] != torch.arange(K, device=modes.device)[:, None]
    log_weights = torch.where(others, logarithms.log_zero(parts.mean), parts.log_probs[:, None, :])
    merged = collapse(Gaussian(parts.mean, parts.cov), log_weights.softmax(-1))
    return Mixture(*merged, log_weights.logsumexp(-1))
