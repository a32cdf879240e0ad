import numpy as np
import pytest

from hybrid_ssm.tasks.robust_asr.conditions import (
    Condition,
    FeatureError,
    WordAccuracy,
    accuracy,
    word_errors,
)


@pytest.mark.parametrize(
    ("truth", "guess", "errors"),
    [
        ("123", "123", 0),
        ("123", "", 3),
        ("1", "2221", 3),
        ("1234", "2345", 2),
        ("kitten", "sitting", 3),
    ],
)
def test_word_errors(truth, guess, errors):
    assert word_errors(truth, guess) == errors


def test_the_average_is_over_the_conditions_from_0_to_20_decibels():
    metric = WordAccuracy()
    for noise, snr, words, errors in [
        ("N1", None, 10, 0),
        ("N1", 20, 10, 1),
        ("N1", 0, 10, 5),
        ("N1", -5, 10, 12),
        ("N2", 0, 100, 30),
    ]:
        metric.update(Condition("testa", noise, snr), "A_1A", words, errors)
    scores = {name: float(value) for name, value in metric.compute().items()}
    assert scores["accuracy"] == scores["accuracy/testa_average"] == pytest.approx(70)
    assert scores["accuracy/testa_0dB"] == pytest.approx(60)
    assert scores["N1/testa_-5dB"] == pytest.approx(-20)
    assert scores["N1/testa_clean"] == 100
    assert scores["N1_ci/testa_clean"] > 0
    metric.reset()
    metric.update(Condition("train", "", None), "A_1A", 4, 1)
    assert metric.compute()["accuracy"] == 75


def test_the_interval_covers_although_strings_recur_and_fail_together():
    random, covered = np.random.default_rng(0), []
    for _ in range(200):
        hardness = random.beta(1, 4, 60)
        cells = [dict(enumerate((4, e) for e in random.binomial(4, hardness))) for _ in range(5)]
        mean, half = accuracy(cells)
        covered.append(abs(mean - 80) < half)
    assert 0.9 < np.mean(covered) < 0.99


def test_feature_error_pools_the_frames_of_a_condition():
    metric = FeatureError()
    metric.update(Condition("testa", "N1", 5), "a", 10, 300, 20)
    metric.update(Condition("testa", "N1", 5), "b", 30, 60, 20)
    scores = metric.compute()
    assert (scores["noisy"], scores["enhanced"]) == (3, 1)
