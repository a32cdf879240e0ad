"""Models of which a Markov chain picks one at each frame."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.models import LinearGaussian, expect_model, last_size, shaped
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.tracing import container


@container
@dataclass(frozen=True, init=False, eq=False)
class Switching:
    """``K`` state-space models, the modes, of which a Markov chain picks one at each frame.

    ``modes`` is one `LinearGaussian` or `NonlinearGaussian`. Each of its tensors is shared by all
    modes, or has a leading ``(K,)``, ``(B, K)`` or ``(B, T, K)``; a function is shared,
    unless there is a list of them.
    ``transition[i, j]`` is the probability of mode ``j`` after mode ``i``, of shape ``(K, K)`` with
    an optional leading ``(B,)`` or ``(B, T)``. ``initial`` is ``(K,)`` or ``(B, K)``: the
    probabilities of the modes at the first frame.
    """

    modes: LinearGaussian | NonlinearGaussian
    transition: Tensor
    initial: Tensor

    def __init__(
        self, modes: LinearGaussian | NonlinearGaussian, transition: Any, initial: Any
    ) -> None:
        expect_model("modes", modes, LinearGaussian, NonlinearGaussian)
        K = last_size("transition", transition)
        object.__setattr__(self, "modes", modes)
        object.__setattr__(self, "transition", shaped("transition", transition, K, K))
        object.__setattr__(self, "initial", shaped("initial", initial, K))

    @property
    def channels(self) -> int | None:
        """The size of ``y``, if that is known."""
        return self.modes.channels

    def chain(self, frames: Frames, compact: bool = False) -> dict[str, Tensor]:
        """``transition (B, T, K, K)`` and ``initial (B, K)``, checked; see `Frames.parameter`."""
        read = partial(frames.parameter, kind="probabilities", compact=compact)
        return {
            "transition": read("transition", self.transition, 2),
            "initial": read("initial", self.initial, 1, timed=False),
        }

    def expanded(self, frames: Frames) -> dict[str, Tensor]:
        """The parameters of linear modes and of the chain, with all their leading dimensions."""
        expect_model("modes", self.modes, LinearGaussian)
        assert isinstance(self.modes, LinearGaussian)
        return self.modes.expanded(frames, modes=self.initial.shape[-1]) | self.chain(frames)
