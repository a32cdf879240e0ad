"""The forward-backward and Viterbi passes of a hidden Markov model (Rabiner 1989)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.checks import check
from hybrid_ssm.inference.models import last_size, shaped

_FAILURE = "no path through the model is possible"


class ChainPosterior(NamedTuple):
    """``probs (B, T, K)``, expected transition ``counts (B, K, K)``, ``log_likelihood (B,)``."""

    probs: Tensor
    counts: Tensor
    log_likelihood: Tensor


class BestPath(NamedTuple):
    """The likeliest ``path (B, T)``, and the ``log_likelihood (B,)`` of it with the data."""

    path: Tensor
    log_likelihood: Tensor


def forward_backward(
    log_emissions: Any,
    transition: Any,
    initial: Any,
    lengths: Any = None,
    *,
    final: Any = None,
    backend: native.Backend = None,
) -> ChainPosterior:
    """The probabilities of the states and of the transitions, given whole sequences.

    Args:
        log_emissions: ``(B, T, K)``, the log-density of each frame in each state. For one
            sequence ``(T, K)``, the results have no ``B``.
        transition: ``(K, K)`` with an optional leading ``(B,)`` or ``(B, T)``; ``[i, j]`` is the
            weight of state ``j`` after state ``i``. Rows need not sum to one.
        initial: ``(K,)`` or ``(B, K)``, the weight of starting in each state.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        final: ``(K,)`` or ``(B, K)``, the weight of ending in each state; one by default.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve.
    """
    frames, p = _read(log_emissions, transition, initial, lengths, final)
    B, T, K = frames.values.shape
    if native.chosen(backend, *p.values()):
        result = ChainPosterior(native.zeros(B, T, K), native.zeros(B, K, K), native.zeros(B))
        native.run("forward_backward", _FAILURE, lengths=frames.lengths, **p, **result._asdict())
        return ChainPosterior(*(frames.returned(each.to(frames.values.dtype)) for each in result))

    emissions, transitions, valid = _per_frame(frames, p)
    alphas, totals = [logarithms.log(p["initial"])], []
    for t in range(T):
        predicted = alphas[-1]
        if t > 0:
            predicted = (predicted[:, :, None] + logarithms.log(transitions[t])).logsumexp(1)
        alpha, total = logarithms.normalise(predicted + emissions[t])
        alphas.append(torch.where(valid[t], alpha, alphas[-1]))
        totals.append(total)
    log_likelihood = frames.total(torch.stack(totals, 1), _FAILURE)

    # Going back, each state's probability is shared among the states that could have led to it:
    # P(i, j | all) = P(j | all) alpha[i] A[i, j] / sum_k alpha[k] A[k, j], so no beta is needed.
    probs, counts = [alphas[-1].exp()], torch.zeros_like(transitions[0])
    for t in reversed(range(1, T)):
        origins = (alphas[t][:, :, None] + logarithms.log(transitions[t])).softmax(1)
        pairs = origins * (probs[-1] * valid[t])[:, None, :]
        probs.append(torch.where(valid[t], pairs.sum(2), probs[-1]))
        counts = counts + pairs
    trimmed = frames.trim(torch.stack(probs[::-1], 1))
    return ChainPosterior(*map(frames.returned, (trimmed, counts.to(trimmed), log_likelihood)))


def viterbi(
    log_emissions: Any,
    transition: Any,
    initial: Any,
    lengths: Any = None,
    *,
    final: Any = None,
    backend: native.Backend = None,
) -> BestPath:
    """The likeliest sequence of states. Arguments as for `forward_backward`."""
    frames, p = _read(log_emissions, transition, initial, lengths, final)
    B, T, _ = frames.values.shape
    if native.chosen(backend, *p.values()):
        best = BestPath(native.zeros(B, T, dtype=torch.int64), native.zeros(B))
        native.run("viterbi", _FAILURE, lengths=frames.lengths, **p, **best._asdict())
        log_likelihood = best.log_likelihood.to(frames.values.dtype)
        return BestPath(frames.returned(best.path), frames.returned(log_likelihood))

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
    log_likelihood = frames.total(torch.cat(tops, 1), _FAILURE)

    path = [score.argmax(1, keepdim=True)]
    for t in reversed(range(1, T)):
        path.append(torch.where(valid[t], origins[t - 1].gather(1, path[-1]), path[-1]))
    states = torch.cat(path[::-1], 1) * frames.valid
    return BestPath(frames.returned(states), frames.returned(log_likelihood))


def _read(
    log_emissions: Any, transition: Any, initial: Any, lengths: Any, final: Any
) -> tuple[Frames, dict[str, Tensor]]:
    K = last_size("transition", transition)
    frames = Frames.shaped(log_emissions, lengths, K, "log_emissions")
    emissions = frames.values.to(frames.precision) if frames.complete else frames.padded(0)
    if not frames.complete:
        check("log_emissions", emissions.detach(), "logarithms")
    ends = {"initial": initial, "final": torch.ones(K) if final is None else final}
    return frames, {
        "log_emissions": emissions.contiguous(),
        "transition": frames.parameter(
            "transition", shaped("transition", transition, K, K), 2, "weights"
        ),
        **{
            k: frames.parameter(k, shaped(k, v, K), 1, "weights", timed=False)
            for k, v in ends.items()
        },
    }


def _per_frame(frames: Frames, p: dict[str, Tensor]) -> tuple[tuple[Tensor, ...], ...]:
    """Each frame's emissions ``(B, K)``, transitions ``(B, K, K)`` and validity ``(B, 1)``.

    The final weights join the emissions of each sequence's last frame.
    """
    emissions = frames.padded(0).clamp(min=logarithms.log_zero(p["final"]))
    last = frames.valid.cumsum(1) == frames.lengths[:, None]
    emissions = emissions + last[..., None] * logarithms.log(p["final"])[:, None]
    return emissions.unbind(1), p["transition"].unbind(1), frames.valid[..., None].unbind(1)
