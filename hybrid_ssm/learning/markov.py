"""The M-step of a Markov chain, and of a mixture's weights: counts become probabilities."""

from collections.abc import Iterable

import torch
from torch import Tensor


def probabilities(counts: Tensor, pseudo_counts: Tensor | float = 0.0) -> Tensor:
    """``(..., K)``: each row's posterior mode, given expected ``counts`` and a Dirichlet prior.

    ::

        p[j] = (counts[j] + pseudo_counts[j]) / sum_k (counts[k] + pseudo_counts[k])

    A row with no weight at all stays zero.
    """
    return torch.nn.functional.normalize(counts + pseudo_counts, 1, -1)


def log_prior(probabilities: Tensor, pseudo_counts: Tensor | float) -> Tensor:
    """The log-density of that prior, up to a constant. EM raises the likelihood plus this."""
    return torch.xlogy(pseudo_counts, probabilities).sum()


def count_pairs(before: Tensor, after: Tensor, K: int) -> Tensor:
    """``(K, K)`` in float64: how often each state in ``before (N,)`` has each one ``after`` it."""
    return (before * K + after).bincount(minlength=K * K).view(K, K).double()


def count_paths(paths: Iterable[Tensor], K: int) -> dict[str, Tensor]:
    """The ``transitions (K, K)`` and ``firsts (K,)`` of known ``paths (T,)``, to start EM from."""
    before, after, firsts = zip(*((path[:-1], path[1:], path[:1]) for path in paths), strict=True)
    return {
        "transitions": count_pairs(torch.cat(before), torch.cat(after), K),
        "firsts": torch.cat(firsts).bincount(minlength=K).double(),
    }
