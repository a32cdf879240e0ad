"""Baum-Welch at the receiver: a chain's transitions, levels and noise from the stream alone."""

import warnings
from itertools import islice
from typing import Any

import torch

from hybrid_ssm.inference.arguments import require_count
from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain, log_emissions, read_stream
from hybrid_ssm.inference.models import expect_model
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning import em, markov
from hybrid_ssm.settings import require

_PRIOR_FRAMES = 1.0  # the weight of the starting transitions and levels, for each mode
_TOLERANCE = 1e-6  # of the log-likelihood, for each frame
_NORMAL_QUARTILE = 0.6744897501960817


@untraceable
@torch.no_grad()
def fit_chain(
    start: NoisyChain, y: Any, lengths: Any = None, iterations: int | None = None
) -> NoisyChain:
    """The likeliest chain near ``start`` for received levels ``y (B, T)``, NaN where lost.

    Modes keep their order, one that is never visited keeps its parameters, and so does
    ``initial``. The noise in ``start`` must be above 0. It stops when it has converged, or else
    after ``iterations``.
    """
    expect_model("start", start, NoisyChain)
    if iterations == 0:
        return start
    require_count("iterations", most := em.MOST_ITERATIONS if iterations is None else iterations)
    guess = float(start.noise)
    require(guess > 0, "start.noise", "a standard deviation above 0", guess)
    frames = read_stream(y, lengths)
    p = start.prepared(frames)
    seen = ~p["y"].isnan()
    values = p["y"][seen]
    require(bool(seen.any()), "y", "at least one level", "only NaN")
    start = NoisyChain(p["transition"], p["initial"], p["levels"], p["noise"][0])

    def expect(chain: NoisyChain) -> em.Statistics:
        emissions = log_emissions(p["y"], chain.levels, chain.noise)
        posterior = forward_backward(emissions, chain.transition, chain.initial, frames.lengths)
        probs, errors = posterior.probs[seen], values[:, None] - chain.levels
        return {
            "transitions": posterior.counts.sum(0),
            "counts": probs.sum(0),
            "errors": (probs * errors).sum(0),
            "squares": (probs * errors.square()).sum(0),
            "log_likelihood": posterior.log_likelihood.sum(),
            "frames": seen.sum(),
        }

    def maximise(chain: NoisyChain, statistics: em.Statistics) -> NoisyChain:
        counts, errors = statistics["counts"], statistics["errors"]
        step = (errors + _PRIOR_FRAMES * (start.levels - chain.levels)) / (counts + _PRIOR_FRAMES)
        squares = statistics["squares"] - 2 * step * errors + counts * step.square()
        noise = (squares.sum() / statistics["frames"]).clamp(min=(1e-6 * guess) ** 2).sqrt()
        prior = _PRIOR_FRAMES * start.transition
        transition = markov.probabilities(statistics["transitions"], prior)
        return NoisyChain(transition, chain.initial, chain.levels + step, noise)

    # What EM raises here is the likelihood times the prior, so the likelihood alone may fall.
    chain, before = start, -torch.inf
    for statistics, following in islice(em.alternate(start, expect, maximise), most):
        if (
            score := float(statistics["log_likelihood"] / statistics["frames"])
        ) < before + _TOLERANCE:
            return chain
        chain, before = following, score
    if iterations is None:
        warnings.warn(f"EM has not converged in {most} iterations", stacklevel=4)
    return chain


def rough_noise(y: torch.Tensor) -> float:
    """The noise on levels ``y (T,)`` that seldom change, from the median step between them."""
    return float(y.diff().abs().median()) / (2**0.5 * _NORMAL_QUARTILE) if len(y) > 1 else 0.0
