import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import signal

from hybrid_ssm.tasks.coding.codebook import Choices, Codebook

PREDICTORS = torch.tensor([[1.1, -0.6, 0.1], [-0.4, -0.3, 0.2]], dtype=torch.float64)


def codebook(M=6, N=5, seed=0):
    book = Codebook(M, N, range(3, 12), weighting=0.8)
    book.initialise(seed)
    return book


def search(book, residual, modes):
    return Choices(*(each[0] for each in book.search(residual[None], modes[None], PREDICTORS)))


def synthesise(book, chosen):
    codewords = chosen.gains[:, None] * book.vectors[chosen.words]
    return book.excitation(codewords, chosen.delays, chosen.feedbacks)


@pytest.mark.parametrize("N", [2, 5])
def test_each_codeword_leaves_the_least_weighted_error_in_the_speech(N):
    book, residual = codebook(N=N), torch.randn(12, N, dtype=torch.float64)
    chosen = search(book, residual, torch.zeros(12, dtype=torch.int64))
    taps = np.array([1, *-PREDICTORS[0]])

    def weighted_speech(e):
        return signal.lfilter(taps, taps * 0.8 ** np.arange(4), signal.lfilter([1], taps, e))

    errors = weighted_speech(residual.flatten() - synthesise(book, chosen)).reshape(12, N)
    shapes = weighted_speech(book.vectors)
    for error, word, gain in zip(errors, chosen.words, chosen.gains.numpy(), strict=True):
        target = error + gain * shapes[word]
        least = min(np.linalg.lstsq(shape[:, None], target)[1][0] for shape in shapes)
        assert error @ error == pytest.approx(least)


@pytest.mark.parametrize("period", [4, 7])
def test_the_delay_finds_a_period_shorter_or_longer_than_a_subframe(period):
    residual = torch.randn(period, dtype=torch.float64).repeat(200)[:200].view(40, 5)
    book = codebook()
    chosen = search(book, residual, torch.arange(40) % 2)
    assert (chosen.delays[-10:] % period == 0).all()
    assert_allclose(synthesise(book, chosen)[-50:], residual.flatten()[-50:], atol=0.02)


def test_training_finds_the_codewords_that_made_the_signal():
    truth, book = codebook(M=2, N=20, seed=1).vectors, codebook(M=2, N=20)
    words, modes = torch.arange(300) % 2, torch.randint(2, (300,))
    residual = truth[words] * torch.randn(300, 1)
    assert (book.vectors @ truth.T).abs().max() < 0.7
    for _ in range(8):
        chosen = search(book, residual, modes)
        book.maximise(book.expect(chosen, modes, PREDICTORS), PREDICTORS)
    assert (book.vectors @ truth.T).abs().amax(0).min() > 0.95
    assert book.transition[0, 1] > 0.8
