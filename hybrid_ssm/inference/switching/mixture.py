"""One step of the filters whose belief is a Gaussian for each mode, and of Kim's smoother.

Maps have the leading dimensions ``(B, K)``, and ``log_A (B, K, K)`` is the log transition matrix.
Of a pair of modes, ``i`` is that of the earlier frame and ``j`` that of the later.
"""

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.gaussian import (
    Affine,
    Gaussian,
    collapse,
    diagonal,
    predict,
    smooth,
    update,
)
from hybrid_ssm.inference.innovations import Diagnostics, Innovation
from hybrid_ssm.inference.posterior import Mixture

# Going back, a pair's weight is only ever shared out, so one below this share stays negligible.
NEGLIGIBLE = 1e-18
# Kim's step magnifies rounding errors by the prediction's condition number, which a singular Q can
# drive past 1e16. This share of each predicted variance, added to it and to the smoothed one,
# leaves three digits.
_RIDGE = 1e-13


def log_joint(belief: Mixture, log_A: Tensor) -> Tensor:
    """``(B, K, K)``: the log-probability of mode ``j`` next and mode ``i`` now, at ``[j, i]``."""
    return belief.log_probs.clamp(min=logarithms.log_zero(log_A))[:, None, :] + log_A.mT


def overall(belief: Mixture) -> Gaussian:
    """The mean and covariance of the whole mixture, ``(B,)``."""
    merged = collapse(Gaussian(belief.mean, belief.cov), belief.log_probs.exp()[:, None])
    return Gaussian(merged.mean[:, 0], merged.cov[:, 0])


def mix(belief: Mixture, log_A: Tensor) -> Mixture:
    """The belief about this frame's state, given each mode of the next frame.

    ::

        p(x | j) = sum_i P(i | j) N(mean[i], cov[i])        P(i | j) ~ P(i) A[i, j]

    Each sum is replaced by the Gaussian with its mean and covariance (Blom and Bar-Shalom 1988).
    """
    log_pairs = log_joint(belief, log_A)
    mixed = collapse(Gaussian(belief.mean, belief.cov), log_pairs.softmax(-1))
    return Mixture(*mixed, log_pairs.logsumexp(-1))


def advance(mixed: Mixture, dynamics: Affine) -> Mixture:
    """Push each mode's belief through its own dynamics."""
    return Mixture(*predict(Gaussian(mixed.mean, mixed.cov), *dynamics), mixed.log_probs)


def interact(belief: Mixture, log_A: Tensor, dynamics: Affine) -> Mixture:
    """The IMM's prediction: each mode starts from the mixture of those that lead to it."""
    return advance(mix(belief, log_A), dynamics)


def observe(belief: Mixture, y: Tensor, observation: Affine) -> Mixture:
    """Condition every mode on ``y (B, m)``. The weights are left unnormalised."""
    state = Gaussian(belief.mean, belief.cov)
    state, log_density = update(state, seen_by(belief.log_probs, y), *observation)
    return Mixture(*state, belief.log_probs + log_density)


def seen_by(log_probs: Tensor, y: Tensor) -> Tensor:
    """``(B, K, m)``: ``y (B, m)``, but missing where a mode is impossible, so it cannot fail."""
    return torch.where(logarithms.impossible(log_probs)[..., None], torch.nan, y[:, None])


def diagnose(
    predicted: Mixture, y: Tensor, observation: Affine, diagnostics: Diagnostics
) -> tuple[Innovation, Tensor]:
    """The whole mixture's innovation, and ``(B,)`` where ``y`` lies outside every mode's gate.

    One gate for the mixture would shut out what only a rare mode explains: a manoeuvre's start.
    """
    means, covs = predict(Gaussian(predicted.mean, predicted.cov), *observation)
    outside = diagnostics.rejects(Innovation(y[:, None] - means, covs))
    mean, cov = overall(Mixture(means, covs, predicted.log_probs.log_softmax(-1)))
    return Innovation(y - mean, cov), (outside | logarithms.impossible(predicted.log_probs)).all(1)


def pairwise_step(
    belief: Mixture, log_pairs: Tensor, y: Tensor, dynamics: Affine, observation: Affine
) -> Mixture:
    """GPB2: filter each pair of modes that has weight, then merge those that end alike."""
    log_weights, later, earlier = possible_pairs(log_pairs)
    state = predict(Gaussian(*take(belief[:2], earlier)), *take(dynamics, later))
    pairs = observe(Mixture(*state, log_weights), y, Affine(*take(observation, later)))
    return _merge(pairs, later, belief.log_probs.shape[1])


def kim_step(
    filtered: Mixture, smoothed: Mixture, log_A: Tensor, dynamics: Affine, prune: float
) -> Mixture:
    """Kim's (1994) step back: Rauch-Tung-Striebel for each pair of modes, merged by the earlier.

    ::

        P(i, j | all) = P(j | all) P(i | j, the frames up to the earlier one)

    That ignores what the later state says of ``i``, and can diverge if the modes differ in noise.
    """
    log_pairs = log_joint(filtered, log_A).log_softmax(-1) + smoothed.log_probs[..., None]
    log_weights, later, earlier = possible_pairs(prune_pairs(log_pairs, max(prune, NEGLIGIBLE)))
    state, (F, u, Q) = Gaussian(*take(filtered[:2], earlier)), take(dynamics, later)
    mean, cov = take(smoothed[:2], later)
    ridge = _RIDGE * (((F @ state.cov) * F).sum(-1) + diagonal(Q)).diag_embed()
    state, _ = smooth(state, Gaussian(mean, cov + ridge), F, u, Q + ridge)
    merged = _merge(Mixture(*state, log_weights), earlier, log_A.shape[-1])
    return merged._replace(log_probs=logarithms.normalise(merged.log_probs)[0])


def prune_pairs(log_pairs: Tensor, share: float) -> Tensor:
    """Zero the weights ``(B, K, K)`` that are below ``share`` of the largest."""
    return logarithms.prune(log_pairs.flatten(1), share).view_as(log_pairs)


def possible_pairs(log_pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``P`` heaviest entries of ``(B, K, K)``, enough to hold all that have any weight.

    Returns their log-weights, rows and columns, each ``(B, P)``.
    """
    K, flat = log_pairs.shape[-1], log_pairs.flatten(1)
    possible = (~logarithms.impossible(flat)).sum(1)
    count = K * K if flat.is_meta or native.symbolic() else int(native.unwrapped(possible).max())
    values, index = flat.topk(max(count, 1), sorted=False)
    return values, index // K, index % K


def take(tensors: tuple[Tensor, ...], modes: Tensor) -> list[Tensor]:
    """From each ``(B, K, ...)``, the ``modes (B, P)``."""
    sequences = torch.arange(len(modes), device=modes.device)[:, None]
    return [tensor[sequences, modes] for tensor in tensors]


def by_mode(log_weights: Tensor, modes: Tensor, K: int) -> Tensor:
    """``(B, K, P)``: each of ``log_weights (B, P)`` in the row of its one of ``modes (B, P)``."""
    others = modes[:, None, :] != torch.arange(K, device=modes.device)[:, None]
    return torch.where(others, logarithms.log_zero(log_weights), log_weights[:, None, :])


def _merge(parts: Mixture, modes: Tensor, K: int) -> Mixture:
    """Collapse the ``parts (B, P)`` that belong to the same one of ``modes (B, P)``."""
    log_weights = by_mode(parts.log_probs, modes, K)
    merged = collapse(Gaussian(parts.mean, parts.cov), log_weights.softmax(-1))
    return Mixture(*merged, log_weights.logsumexp(-1))
