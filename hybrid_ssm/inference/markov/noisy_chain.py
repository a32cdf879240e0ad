"""A Markov chain that is sent as levels through white noise, and the filter that follows it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.checks import Kind, checked
from hybrid_ssm.inference.gaussian import LOG_TWO_PI, occurs
from hybrid_ssm.inference.models import expect_model, last_size
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.settings import require

IMPOSSIBLE = "no mode that the chain can reach explains it"


def parameter(name: str, value: Any, *shape: int, kind: Kind = "finite") -> Tensor:
    """``value`` as a finite tensor of exactly this shape."""
    value = as_tensor(name, value)
    value = value.reshape(shape) if value.ndim == 0 and set(shape) == {1} else value
    if value.shape != shape:
        raise InputError(f"{name}: expected the shape {shape}, got {tuple(value.shape)}")
    return checked(name, value, kind)


@dataclass(frozen=True, init=False, eq=False)
class NoisyChain:
    """A chain ``X`` of ``K`` modes, seen as ``y[t] = levels[X[t]] + N(0, noise ** 2)``.

    ``transition (K, K)`` has at ``[i, j]`` the probability of mode ``j`` after mode ``i``, and
    ``initial (K,)`` those of the first frame. A ``noise`` of 0 is the limit: the nearest level.
    """

    transition: Tensor
    initial: Tensor
    levels: Tensor
    noise: Tensor

    def __init__(self, transition: Any, initial: Any, levels: Any, noise: Any) -> None:
        K = last_size("transition", transition)
        transition = parameter("transition", transition, K, K, kind="probabilities")
        object.__setattr__(self, "transition", transition)
        object.__setattr__(self, "initial", parameter("initial", initial, K, kind="probabilities"))
        object.__setattr__(self, "levels", parameter("levels", levels, K))
        object.__setattr__(self, "noise", parameter("noise", noise))
        require(not occurs(self.noise < 0), "noise", "a standard deviation of 0 or more", noise)

    def prepared(self, frames: Frames) -> dict[str, Tensor]:
        """The parameters in working precision, with ``y (B, T)``, which is NaN in the padding."""
        y = frames.padded()[..., 0] if frames.ragged else frames.values[..., 0]
        y = y.to(frames.precision).contiguous()
        p = {name: value.to(y).contiguous() for name, value in vars(self).items()}
        return {
            "y": y,
            "levels": p["levels"],
            # Little enough to rule out all but the nearest level, and its square is still normal.
            "noise": p["noise"].clamp(min=torch.finfo(y.dtype).tiny ** 0.25).reshape(1),
            **{name: p[name] / p[name].sum(-1, keepdim=True) for name in ("transition", "initial")},
        }


def read_stream(y: Any, lengths: Any) -> Frames:
    """Check received levels ``(B, T)``, or one stream ``(T,)``. NaN marks one that was lost."""
    y = as_tensor("y", y)
    if y.ndim not in (1, 2) or 0 in y.shape:
        expected = "(batch, frames) or (frames,)"
        raise InputError(f"y: expected the shape {expected}, got {tuple(y.shape)}")
    return Frames.read(y[..., None], lengths, 1)


def log_emissions(y: Tensor, levels: Tensor, noise: Tensor | float) -> Tensor:
    """``(..., K)``: the log-density of ``y (...)`` at each level, and 0 where it is NaN."""
    noise = torch.as_tensor(noise, dtype=y.dtype, device=y.device)
    errors = (y.nan_to_num()[..., None] - levels) / noise
    densities = -0.5 * (errors.square() + LOG_TWO_PI) - noise.log()
    return densities.masked_fill(y.isnan()[..., None], 0)


def forward_steps(p: dict[str, Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """At each frame, the modes' probabilities ``(B, K)`` and the weights that its level gave them.

    A weight is the paper's ``b`` over the sum that normalises. ``p`` is from `NoisyChain.prepared`.
    """
    prior = p["initial"].expand(len(p["y"]), -1)
    for y in p["y"].unbind(1):
        # Squared, a reachable mode's probability is still normal, so gradients stay finite.
        reachable = prior > torch.finfo(prior.dtype).tiny ** 0.5
        scores = log_emissions(y, p["levels"], p["noise"]).masked_fill(~reachable, -torch.inf)
        b = (scores - scores.amax(1, keepdim=True).detach()).exp()
        weights = b / (prior * b).sum(1, keepdim=True)
        probs = prior * weights
        yield probs, weights
        prior = probs @ p["transition"]


@eager
def chain_filter(
    chain: NoisyChain, y: Any, lengths: Any = None, *, backend: native.Backend = None
) -> Tensor:
    """``(B, T, K)``: the probabilities of the modes, given the levels ``y (B, T)`` so far."""
    expect_model("chain", chain, NoisyChain)
    frames = read_stream(y, lengths)
    p = chain.prepared(frames)
    if native.chosen(backend, *p.values()):
        probs = native.zeros(*p["y"].shape, len(chain.levels))
        native.run("chain_filter", IMPOSSIBLE, lengths=frames.lengths, probs=probs, **p)
        return frames.returned(probs.to(frames.values.dtype))
    probs = torch.stack([probs for probs, _ in forward_steps(p)], 1)
    frames.total(probs.sum(2), IMPOSSIBLE)
    return frames.returned(frames.trim(probs))


@eager
def likeliest_modes(
    chain: NoisyChain, y: Any, lengths: Any = None, *, backend: native.Backend = None
) -> Tensor:
    """``(B, T)``: the mode that `chain_filter` finds likeliest at each frame."""
    frames = read_stream(y, lengths)
    p = chain.prepared(frames)
    if not native.chosen(backend, *p.values()):
        return chain_filter(chain, y, lengths, backend="torch").argmax(-1)
    modes = native.zeros(*p["y"].shape, dtype=torch.int64)
    native.run("chain_filter", IMPOSSIBLE, lengths=frames.lengths, likeliest=modes, **p)
    return frames.returned(modes)
