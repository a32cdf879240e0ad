"""The forward-backward and Viterbi passes of a hidden Markov model (Rabiner 1989)."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.checks import checked
from hybrid_ssm.inference.markov.operators import (
    FORWARD_BACKWARD,
    VITERBI,
    ChainOperator,
    NoSettings,
)
from hybrid_ssm.inference.models import last_size, shaped
from hybrid_ssm.inference.tracing import container
from hybrid_ssm.native.operators import Tensors


@container
class ChainPosterior(NamedTuple):
    """``probs (B, T, K)``, expected transition ``counts (B, K, K)``, ``log_likelihood (B,)``."""

    probs: Tensor
    counts: Tensor
    log_likelihood: Tensor


@container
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
    return ChainPosterior(**_run(FORWARD_BACKWARD, frames, p, backend))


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
    return BestPath(**_run(VITERBI, frames, p, backend))


def _read(
    log_emissions: Any, transition: Any, initial: Any, lengths: Any, final: Any
) -> tuple[Frames, Tensors]:
    K = last_size("transition", transition)
    frames = Frames.shaped(log_emissions, lengths, K, "log_emissions")
    emissions = frames.values.to(frames.precision)
    if not frames.complete:
        emissions = checked("log_emissions", frames.padded(0), "logarithms")
    read = partial(frames.parameter, kind="weights", compact=True)
    final = torch.ones(K) if final is None else final
    return frames, {
        "log_emissions": emissions,
        "lengths": frames.lengths,
        "transition": read("transition", shaped("transition", transition, K, K), 2),
        "initial": read("initial", shaped("initial", initial, K), 1, timed=False),
        "final": read("final", shaped("final", final, K), 1, timed=False),
    }


def _run(operator: ChainOperator, frames: Frames, p: Tensors, backend: native.Backend) -> Tensors:
    run = operator if native.chosen(backend, *p.values(), operator=True) else operator.reference
    return {
        name: frames.returned(value.to(frames.values.dtype) if name != "path" else value)
        for name, value in run(p, NoSettings()).items()
    }
