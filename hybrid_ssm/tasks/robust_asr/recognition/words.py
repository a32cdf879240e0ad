"""Whole-word hidden Markov models: embedded Baum-Welch, and decoding with a free loop of words.

The units are the words, then a silence of three states, then a short pause whose one state emits
as the middle of the silence does. A graph is a list of units with the links among them.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.markov.hmm import forward_backward, viterbi
from hybrid_ssm.learning import markov
from hybrid_ssm.learning.diagonal import DiagonalMixtures
from hybrid_ssm.learning.em import Statistics

_BLOCK = 256  # frames whose densities are held at once in decoding


class Graph(NamedTuple):
    """For ``N`` nodes: the model's ``states``, ``places`` in the list of units, and the chain."""

    states: Tensor
    places: Tensor
    transition: Tensor
    initial: Tensor
    final: Tensor


class WordModels(nn.Module):
    """``words`` left-to-right models of ``length`` states over ``size`` standardised features.

    A state may stay, advance, or skip the next; silence may also go back to its start.
    """

    transition: Tensor  # (S, S + 1); the last column leaves the unit
    emitters: Tensor  # (S,): the mixture of each state

    def __init__(self, words: int, length: int, gaussians: int, size: int) -> None:
        super().__init__()
        self.words, self.length = words, length
        self.silence, self.pause = words, words + 1
        quiet = words * length
        self.spans = [range(w * length, (w + 1) * length) for w in range(words)]
        self.spans += [range(quiet, quiet + 3), range(quiet + 3, quiet + 4)]
        transition = torch.zeros(quiet + 4, quiet + 5, dtype=torch.float64)
        for span in self.spans:
            for state in span:
                transition[state, state] = 0.6
                transition[state, state + 1 if state + 1 in span else -1] = 0.4
                if state + 2 in span:
                    transition[state, state + 2] = 0.02
        transition[quiet + 2, quiet] = 0.2
        self.register_buffer("transition", nn.functional.normalize(transition, 1))
        self.register_buffer("emitters", torch.tensor([*range(quiet + 3), quiet + 1]), False)
        self.mixtures = DiagonalMixtures(quiet + 3, gaussians, size)

    def least_frames(self, words: int) -> int:
        """The length of the shortest path through this many words."""
        return words * (self.length // 2 + 1)

    def expect(self, utterances: list[tuple[Tensor, list[int]]], pauses: bool) -> Statistics:
        """The statistics of features ``(T, size)`` with their words, ``pauses`` between them."""
        owners, coefficients = self.mixtures.coefficients()
        moments, counts = torch.zeros_like(coefficients), torch.zeros_like(self.transition)
        log_likelihood, frames = counts.new_zeros(()), counts.new_zeros(())
        for x, words in utterances:
            graph, powers = self._sentence(words, pauses), self.mixtures.powers(x)
            emitters = self.emitters[graph.states]
            needed = torch.isin(owners, emitters)
            densities, shares = self.mixtures.by_state(
                coefficients[needed] @ powers.T, owners[needed]
            )
            chain = forward_backward(
                densities[emitters].T[None], graph.transition, graph.initial, final=graph.final
            )
            probs = chain.probs[0].T.where(chain.probs[0].T > 1e-30, 0)
            occupancy = torch.zeros_like(densities).index_add_(0, emitters, probs)
            moments[needed] += (shares * occupancy[owners[needed]]) @ powers
            inside = graph.places[:, None] == graph.places
            rows = graph.states[:, None].expand_as(inside)
            counts.index_put_((rows, rows.T.where(inside, -1)), chain.counts[0], accumulate=True)
            counts[:, -1].index_add_(0, graph.states, probs[:, -1])
            log_likelihood += chain.log_likelihood[0]
            frames += len(x)
        sums = {"moments": moments, "transitions": counts}
        return sums | {"log_likelihood": log_likelihood, "frames": frames}

    def maximise(self, statistics: Statistics, floor: float) -> None:
        """Set the parameters, with no variance below ``floor``. No transition ever vanishes."""
        self.mixtures.maximise(statistics["moments"], floor)
        allowed = self.transition > 0
        self.transition = markov.probabilities(statistics["transitions"] * allowed, 0.5 * allowed)

    def decode(self, x: Tensor, penalty: float) -> list[int]:
        """The likeliest words, perhaps none, in ``x (T, size)``. Each costs ``penalty`` nats."""
        owners, coefficients = self.mixtures.coefficients()
        densities = [
            self.mixtures.by_state(coefficients @ block.T, owners)[0]
            for block in self.mixtures.powers(x).split(_BLOCK)
        ]
        graph = self._loop()
        emissions = torch.cat(densities, 1)[self.emitters].T
        starts = (graph.states % self.length == 0) & (graph.places < self.words)
        entering = starts & (graph.states[:, None] != graph.states)
        cost = x.new_tensor(-penalty).exp()
        transition = graph.transition * cost.where(entering, 1)
        initial = graph.initial * cost.where(starts, 1)
        final = graph.final + (graph.places == self.silence) * 1e-30  # so that a path exists
        path = viterbi(emissions[None], transition, initial, final=final).path[0]
        visited = path.unique_consecutive()
        return graph.places[visited[starts[visited]]].tolist()

    def _sentence(self, words: list[int], pauses: bool) -> Graph:
        """The words in order. The silence at each end and the pauses are all optional."""
        spoken = [unit for word in words for unit in [self.pause] * pauses + [word]][pauses:]
        units = [self.silence, *spoken, self.silence]
        links = torch.ones(len(units) - 1).diag(1)
        for place, unit in enumerate(units):
            if unit == self.pause:
                links[place - 1, place : place + 2] = 0.5
        ends = (torch.arange(len(units)) < 2) / 2
        return self._graph(units, links, ends, ends.flip(0))

    def _loop(self) -> Graph:
        units = list(range(self.words + 2))
        links = torch.ones(len(units), len(units))
        links[self.words :, self.words :] = 0
        ends = (torch.arange(len(units)) != self.pause).float()
        return self._graph(units, links, ends, ends)

    def _graph(self, units: list[int], links: Tensor, starts: Tensor, ends: Tensor) -> Graph:
        """Join ``U`` units by the weights ``links (U, U)``, ``starts (U,)`` and ``ends (U,)``."""
        nodes = [
            (state, place, state == self.spans[unit].start)
            for place, unit in enumerate(units)
            for state in self.spans[unit]
        ]
        states, places, first = torch.tensor(nodes, device=self.transition.device).T
        links, starts, ends = (each.to(self.transition) for each in (links, starts, ends))
        leave = self.transition[states, -1]
        inside = self.transition[states][:, states] * (places[:, None] == places)
        across = leave[:, None] * links[places][:, places] * first
        return Graph(states, places, inside + across, starts[places] * first, leave * ends[places])
