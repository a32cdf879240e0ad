import itertools
import math

import pytest
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

from hybrid_ssm.learning.diagonal import DiagonalMixtures
from hybrid_ssm.tasks.robust_asr.recognition.words import WordModels


def densities(mixtures, x):
    """(T, S), by torch's own distributions."""
    parts = Independent(Normal(mixtures.means, mixtures.variances.sqrt()), 1)
    return MixtureSameFamily(Categorical(mixtures.weights), parts).log_prob(x[:, None])


def test_mixtures_of_unequal_sizes_have_the_right_densities():
    mixtures, x = DiagonalMixtures(3, 4, 2), 3 * torch.randn(5, 2).double()
    mixtures.split(torch.tensor([1, 4, 2]))
    assert (mixtures.weights > 0).sum(1).tolist() == [1, 4, 2]
    mixtures.means.normal_(), mixtures.variances.uniform_(0.5, 2)
    states, coefficients = mixtures.coefficients()
    found, _ = mixtures.by_state(coefficients @ mixtures.powers(x).T, states)
    torch.testing.assert_close(found.T, densities(mixtures, x))


def test_the_likelihood_is_the_sum_over_all_paths():
    model, x = WordModels(1, 3, 1, 2), torch.randn(4, 2).double()
    model.mixtures.means.normal_()
    emit, A, total = densities(model.mixtures, x).exp().tolist(), model.transition.tolist(), 0
    # The states as (unit, state): silence, the word, silence. Units start at states 0 and 3.
    nodes = [(unit, s + 3 * (unit != 1)) for unit in range(3) for s in range(3)]
    for path in itertools.product(nodes, repeat=4):
        if path[0] in [(0, 3), (1, 0)] and path[-1][0] > 0:
            p = 0.25 * A[path[-1][1]][-1] * math.prod(emit[t][s] for t, (_, s) in enumerate(path))
            for (u, s), (v, r) in itertools.pairwise(path):
                p *= A[s][r] if u == v else A[s][-1] * (v == u + 1 and r % 3 == 0)
            total += p
    statistics = model.expect([(x, [0])], pauses=True)
    assert statistics["log_likelihood"] == pytest.approx(math.log(total))
    assert statistics["transitions"].sum() == pytest.approx(4)
    assert statistics["moments"][:, 0].sum() == pytest.approx(4)


def say(words, gap=0):
    shapes = [[[2, 0], [2, 2], [0, 2]], [[-2, 0], [-2, -2], [0, -2]]]
    frames = [frame for word in words for frame in shapes[word] + [[0, 0]] * gap]
    x = torch.tensor([[0, 0]] * 2 + frames + [[0, 0]] * 2).double().repeat_interleave(3, 0)
    return x + 0.2 * torch.randn_like(x)


def test_learns_words_from_a_flat_start():
    model, truth = WordModels(2, 3, 2, 2), [1, 1, 0, 0, 1]
    strings = [[0], [1], [0, 1], [1, 0], [0, 0, 1], [1, 1]]
    corpus = [(say(words, gap), words) for words in strings for gap in (0, 1)]
    assert model.decode(say(truth), 5) != truth
    history = []
    for _ in range(8):
        statistics = model.expect(corpus, pauses=True)
        history.append(float(statistics["log_likelihood"]))
        model.maximise(statistics, 0.01)
    assert all(later > earlier - 0.1 for earlier, later in itertools.pairwise(history))
    assert model.decode(say(truth), 5) == model.decode(say(truth, gap=2), 5) == truth
    assert model.decode(say([]), 5) == model.decode(say([])[:1], 5) == []
