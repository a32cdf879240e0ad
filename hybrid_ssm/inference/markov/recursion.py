"""The time loops of a hidden Markov model on the torch back end.

``frames`` holds the log-emissions. ``p`` holds the ``transition``, ``initial`` and ``final``
weights, with size 1 in the leading dimensions that they are shared along.
"""

import torch
from torch import Tensor

from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.tracing import eager

FAILURE = "no path through the model is possible"


@eager
def sum_paths(frames: Frames, p: dict[str, Tensor]) -> dict[str, Tensor]:
    """The fields of a `ChainPosterior`."""
    T = frames.values.shape[1]
    emissions, transitions, valid = _per_frame(frames, p)
    alphas, totals = [logarithms.log(p["initial"])], []
    for t in range(T):
        predicted = alphas[-1]
        if t > 0:
            predicted = (predicted[:, :, None] + logarithms.log(transitions[t])).logsumexp(1)
        alpha, total = logarithms.normalise(predicted + emissions[t])
        alphas.append(torch.where(valid[t], alpha, alphas[-1]))
        totals.append(total)
    log_likelihood = frames.total(torch.stack(totals, 1), FAILURE)

    # Going back, each state's probability is shared among the states that could have led to it:
    # P(i, j | all) = P(j | all) alpha[i] A[i, j] / sum_k alpha[k] A[k, j], so no beta is needed.
    probs, counts = [alphas[-1].exp()], torch.zeros_like(transitions[0])
    for t in reversed(range(1, T)):
        origins = (alphas[t][:, :, None] + logarithms.log(transitions[t])).softmax(1)
        pairs = origins * (probs[-1] * valid[t])[:, None, :]
        probs.append(torch.where(valid[t], pairs.sum(2), probs[-1]))
        counts = counts + pairs
    trimmed = frames.trim(torch.stack(probs[::-1], 1))
    return {"probs": trimmed, "counts": counts, "log_likelihood": log_likelihood}


@eager
def best_path(frames: Frames, p: dict[str, Tensor]) -> dict[str, Tensor]:
    """The fields of a `BestPath`."""
    T = frames.values.shape[1]
    emissions, transitions, valid = _per_frame(frames, p)
    score, origins, tops = logarithms.log(p["initial"]), [], []
    for t in range(T):
        predicted = score
        if t > 0:
            predicted, origin = (score[:, :, None] + logarithms.log(transitions[t])).max(1)
            origins.append(origin)
        top = (predicted + emissions[t]).amax(1, keepdim=True)
        score = torch.where(valid[t], predicted + emissions[t] - top, score)
        tops.append(top.masked_fill(logarithms.impossible(top), torch.nan))
    log_likelihood = frames.total(torch.cat(tops, 1), FAILURE)

    path = [score.argmax(1, keepdim=True)]
    for t in reversed(range(1, T)):
        path.append(torch.where(valid[t], origins[t - 1].gather(1, path[-1]), path[-1]))
    return {"path": torch.cat(path[::-1], 1) * frames.valid, "log_likelihood": log_likelihood}


def _per_frame(frames: Frames, p: dict[str, Tensor]) -> tuple[tuple[Tensor, ...], ...]:
    """Each frame's emissions ``(B, K)``, transitions ``(B, K, K)`` and validity ``(B, 1)``.

    The final weights join the emissions of each sequence's last frame.
    """
    emissions = frames.padded(0).clamp(min=logarithms.log_zero(p["final"]))
    last = frames.valid.cumsum(1) == frames.lengths[:, None]
    emissions = emissions + last[..., None] * logarithms.log(p["final"])[:, None]
    transitions = p["transition"].expand(*frames.valid.shape, -1, -1)
    return emissions.unbind(1), transitions.unbind(1), frames.valid[..., None].unbind(1)
