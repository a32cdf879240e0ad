import torch

from hybrid_ssm.learning import markov
from tests.inference.oracle import close


def test_paths_are_counted_without_the_steps_between_them():
    counts = markov.count_paths(
        [torch.tensor([0, 0, 2]), torch.tensor([1]), torch.tensor([1, 0])], 3
    )
    assert counts["transitions"].tolist() == [[1, 0, 1], [1, 0, 0], [0, 0, 0]]
    assert counts["firsts"].tolist() == [1, 2, 0]


def test_the_probabilities_maximise_the_likelihood_times_the_prior():
    counts, prior = 9 * torch.rand(2, 3, 4).double()
    logits = markov.probabilities(counts, prior).log().requires_grad_()
    p = logits.softmax(1)
    ((counts * p.log()).sum() + markov.log_prior(p, prior)).backward()
    close(logits.grad, torch.zeros(3, 4))
