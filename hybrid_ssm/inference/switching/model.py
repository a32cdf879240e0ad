"""Models of which a Markov chain picks one at each frame."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.models import LinearGaussian, expect_model, last_size, shaped


@dataclass(frozen=True, init=False, eq=False)
class Switching:
    """A bank of ``K`` linear-Gaussian models, of which a Markov chain picks one at each frame.

    A parameter of ``modes`` is shared by all modes, or has a leading ``(K,)``, ``(B, K)`` or
    ``(B, T, K)``. ``transition[i, j]`` is the probability of mode ``j`` after mode ``i``, of shape
    ``(K, K)`` with an optional leading ``(B,)`` or ``(B, T)``. ``initial`` is ``(K,)`` or
    ``(B, K)``: the probabilities of the modes at the first frame.
    """

    modes: LinearGaussian
    transition: Tensor
    initial: Tensor

    def __init__(self, modes: LinearGaussian, transition: Any, initial: Any) -> None:
        expect_model("modes", modes, LinearGaussian)
        K = last_size("transition", transition)
        object.__setattr__(self, "modes", modes)
        object.__setattr__(self, "transition", shaped("transition", transition, K, K))
        object.__setattr__(self, "initial", shaped("initial", initial, K))

    def expanded(self, frames: Frames) -> dict[str, Tensor]:
        """The parameters, checked, with all their leading dimensions."""
        return self.modes.expanded(frames, modes=self.initial.shape[-1]) | {
            "transition": frames.parameter("transition", self.transition, 2, "probabilities"),
            "initial": frames.parameter("initial", self.initial, 1, "probabilities", timed=False),
        }
