"""Markov chains whose states share a bank of ``K`` modes, as those of a transcription do."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.inference.markov.hmm import ChainPosterior, forward_backward, viterbi

_WINDOW, _KEPT = 1000, 700  # frames that `align` decodes at once, and how many of them it trusts


class ModeGraph(NamedTuple):
    """``S`` states for each of ``B`` sequences; ``B`` is 1 where they share the graph.

    Attributes:
        modes: ``(B, S)``, the mode of each state.
        transition: ``(B, S, S)``.
        initial: ``(B, S)``.
        earliest_end: ``(B, S)``, how many frames must follow each state.
    """

    modes: Tensor
    transition: Tensor
    initial: Tensor
    earliest_end: Tensor

    @classmethod
    def free(cls, transition: Tensor, initial: Tensor) -> "ModeGraph":
        """A state for each mode, and an end in any: ``transition (K, K)``, ``initial (K,)``."""
        modes = torch.arange(len(initial), device=initial.device)[None]
        return cls(modes, transition[None], initial[None], torch.zeros_like(modes))

    @classmethod
    def left_to_right(cls, sequences: Sequence[Tensor], stay: Tensor) -> "ModeGraph":
        """Visit each of the modes ``(S,)`` in turn, for a frame or more.

        ``stay (K,)`` is the probability that a mode lasts for another frame.
        """
        modes = pad_sequence(list(sequences), batch_first=True)
        sizes = modes.new_tensor([len(each) for each in sequences])
        ahead = sizes[:, None] - 1 - torch.arange(modes.shape[1], device=modes.device)
        stays = torch.where(ahead > 0, stay[modes], 1)
        transition = stays.diag_embed()
        transition.diagonal(1, 1, 2).copy_(1 - stays[:, :-1])
        initial = torch.zeros_like(stays)
        initial[:, 0] = 1
        return cls(modes, transition, initial, ahead.clamp(min=0))

    def by_state(self, values: Tensor) -> Tensor:
        """From a value for each mode, ``(B, T, K)``, one for each state, ``(B, T, S)``."""
        return values.gather(2, self.modes[:, None].expand(*values.shape[:2], -1))

    def posterior(self, log_emissions: Tensor, lengths: Tensor) -> ChainPosterior:
        """Forward-backward on ``log_emissions (B, T, K)``, with the results summed by mode."""
        B, _, K = log_emissions.shape
        arguments = self.by_state(log_emissions), self.transition, self.initial, lengths
        chain = forward_backward(*arguments, final=self.earliest_end == 0)
        tied = torch.nn.functional.one_hot(self.modes, K).to(chain.probs).expand(B, -1, -1)
        return chain._replace(probs=chain.probs @ tied, counts=tied.mT @ chain.counts @ tied)

    def best_states(self, log_emissions: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(B, T)``: the Viterbi path for ``log_emissions (B, T, K)``."""
        arguments = self.by_state(log_emissions), self.transition, self.initial, lengths
        return viterbi(*arguments, final=self.earliest_end == 0).path

    def in_time(self, lengths: Tensor, frames: int) -> Tensor:
        """``(B, frames, S)``: whether an end can still be reached from each state at each frame."""
        left = lengths[:, None] - 1 - torch.arange(frames, device=lengths.device)
        return self.earliest_end[:, None] <= left.clamp(min=0)[..., None]


def align(
    modes: Tensor, stay: Tensor, frames: int, log_emissions: Callable[[slice], Tensor]
) -> Tensor:
    """``(frames,)``: each frame's place in the left-to-right sequence ``modes (S,)``.

    ``log_emissions`` gives ``(T, K)`` for a slice of the frames. Viterbi runs over one window after
    another, so memory does not grow with the length.
    """
    places: list[Tensor] = []
    first = place = 0
    while True:
        last = min(first + _WINDOW, frames)
        graph = ModeGraph.left_to_right([modes[place : place + _WINDOW]], stay)
        # A window may end in any state that leaves enough frames for the states after it.
        ahead = len(modes) - 1 - place - torch.arange(graph.modes.shape[1], device=modes.device)
        graph = graph._replace(earliest_end=(ahead - (frames - last)).clamp(min=0)[None])
        path = place + graph.best_states(log_emissions(slice(first, last))[None])[0]
        if last == frames:
            return torch.cat([*places, path])
        places.append(path[:_KEPT])
        first, place = first + _KEPT, int(path[_KEPT])
