import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.inference.markov import graphs
from hybrid_ssm.inference.markov.graphs import ModeGraph, align
from tests.inference.oracle import close, randn

STAY = torch.tensor([0.3, 0.6, 0.8], dtype=torch.float64)


def segmentations(modes, emissions):
    """Every way to share the frames among the states: each frame's place, and the log-weight."""
    T, S = len(emissions), len(modes)
    for cuts in itertools.combinations(range(1, T), S - 1):
        durations = torch.tensor(np.diff([0, *cuts, T]))
        places = torch.arange(S).repeat_interleave(durations)
        stay = STAY[modes[:-1]]
        chain = ((durations[:-1] - 1) * stay.log() + (1 - stay).log()).sum()
        yield places, chain + emissions[torch.arange(T), modes[places]].sum()


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=4), min_size=1, max_size=3))
def test_a_ragged_batch_of_transcriptions_equals_the_sum_over_segmentations(spelled):
    sequences = [torch.tensor(each) for each in spelled]
    lengths = torch.tensor([len(each) + b for b, each in enumerate(spelled, 1)])
    emissions = randn(len(spelled), int(lengths.max()), 3)
    graph = ModeGraph.left_to_right(sequences, STAY)
    chain, best = graph.posterior(emissions, lengths), graph.best_states(emissions, lengths)
    for b, (modes, T) in enumerate(zip(sequences, lengths, strict=True)):
        places, weights = map(
            torch.stack, zip(*segmentations(modes, emissions[b, :T]), strict=True)
        )
        visits, shares = torch.eye(3).double()[modes[places]], weights.softmax(0)
        close(chain.log_likelihood[b], weights.logsumexp(0))
        close(chain.probs[b, :T], torch.einsum("p,ptk->tk", shares, visits))
        close(chain.counts[b], torch.einsum("p,pti,ptj->ij", shares, visits[:, :-1], visits[:, 1:]))
        assert modes[best[b, :T]].equal(modes[places[weights.argmax()]])


def test_only_states_that_can_still_reach_the_end_are_in_time():
    graph = ModeGraph.left_to_right([torch.tensor([0, 1, 2])], STAY)
    expected = [[1, 1, 1], [1, 1, 1], [0, 1, 1], [0, 0, 1], [0, 0, 1]]
    assert graph.in_time(torch.tensor([4]), 5)[0].int().tolist() == expected


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(graphs, "_WINDOW", 30)
    monkeypatch.setattr(graphs, "_KEPT", 20)


def test_alignment_in_windows_finds_the_true_places(short_windows):
    modes = torch.arange(60) % 3
    places = torch.arange(60).repeat_interleave(torch.randint(1, 7, (60,)))
    emissions = 8 * torch.eye(3).double()[modes[places]] + randn(len(places), 3)
    assert align(modes, STAY, len(places), emissions.__getitem__).equal(places)


@pytest.mark.parametrize("frames", [60, 61, 100])
def test_alignment_reaches_the_end_against_the_evidence(short_windows, frames):
    emissions = torch.tensor([50.0, 0, 0]).double().expand(frames, 3)
    places = align(torch.arange(60) % 3, STAY, frames, emissions.__getitem__)
    assert len(places) == frames
    assert places.unique_consecutive().tolist() == list(range(60))
