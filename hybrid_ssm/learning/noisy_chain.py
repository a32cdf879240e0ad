"""Baum-Welch at the receiver: a chain's transitions, levels and noise from the stream alone."""

from typing import Any

import torch
from torch import nn

from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain, log_emissions, read_stream
from hybrid_ssm.inference.models import expect_model
from hybrid_ssm.settings import require

_PRIOR_FRAMES = 1.0  # the weight of the starting transitions and levels, for each mode
_TOLERANCE = 1e-6  # of the log-likelihood, for each frame
_NORMAL_QUARTILE = 0.6744897501960817


@torch.no_grad()
def fit_chain(start: NoisyChain, y: Any, lengths: Any = None, iterations: int = 50) -> NoisyChain:
    """The likeliest chain near ``start`` for received levels ``y (B, T)``, NaN where lost.

    Modes keep their order, one that is never visited keeps its parameters, and so does
    ``initial``. The noise in ``start`` must be above 0.
    """
    expect_model("start", start, NoisyChain)
    guess = float(start.noise)
    require(guess > 0, "start.noise", "a standard deviation above 0", guess)
    frames = read_stream(y, lengths)
    p = start.prepared(frames)
    seen, values = ~p["y"].isnan(), p["y"].nan_to_num()
    require(bool(seen.any()), "y", "at least one level", "only NaN")
    transition, levels, noise, before = p["transition"], p["levels"], p["noise"][0], -torch.inf
    for _ in range(iterations):
        emissions = log_emissions(p["y"], levels, noise)
        probs, counts, total = forward_backward(emissions, transition, p["initial"], frames.lengths)
        if total.sum() - before < _TOLERANCE * seen.sum():
            break
        before, probs = float(total.sum()), probs * seen[..., None]
        transition = nn.functional.normalize(counts.sum(0) + _PRIOR_FRAMES * p["transition"], 1, -1)
        sums = torch.einsum("btk,bt->k", probs, values) + _PRIOR_FRAMES * p["levels"]
        levels = sums / (probs.sum((0, 1)) + _PRIOR_FRAMES)
        variance = (probs * (values[..., None] - levels).square()).sum() / seen.sum()
        noise = variance.sqrt().clamp(min=1e-6 * guess)
    return NoisyChain(transition, p["initial"], levels, noise)


def rough_noise(y: torch.Tensor) -> float:
    """The noise on levels ``y (T,)`` that seldom change, from the median step between them."""
    return float(y.diff().abs().median()) / (2**0.5 * _NORMAL_QUARTILE) if len(y) > 1 else 0.0
