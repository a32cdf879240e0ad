import numpy as np
import pytest
from scipy import stats

from hybrid_ssm.evaluation.significance import paired_bootstrap, z_score


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2, 0)).mean()


def test_the_z_score_is_the_paired_t_statistic_of_the_frames():
    gains = np.random.default_rng(0).normal(0.2, 1, (50, 3))
    gains[7] = np.nan
    expected = stats.ttest_1samp(np.delete(gains, 7, 0).mean(1), 0).statistic
    assert z_score(gains) == pytest.approx(expected)


def test_the_interval_is_that_of_scipys_bootstrap():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 40, 5, 2)) * np.array([1.3, 1])[:, None, None, None]
    a[0, :, 0] = b[0, :, 0] = np.nan

    def gain(chosen):
        return rmse(a[chosen].reshape(-1, 2)) - rmse(b[chosen].reshape(-1, 2))

    expected = stats.bootstrap(
        [np.arange(40)],
        gain,
        n_resamples=2000,
        method="percentile",
        random_state=np.random.default_rng(1),
    )
    found = paired_bootstrap(a.reshape(-1, 2), b.reshape(-1, 2), np.full(40, 5))
    assert found.value == pytest.approx(gain(slice(None)))
    assert (found.low, found.high) == pytest.approx(tuple(expected.confidence_interval), abs=0.015)
    assert found.p < 0.01


def test_only_the_bootstrap_keeps_its_level_when_frames_are_alike():
    random, by_z, by_bootstrap = np.random.default_rng(0), 0, 0
    for _ in range(100):
        a, b = random.normal(size=(2, 60, 1)).repeat(30, 1)
        by_z += abs(z_score(a**2 - b**2)) > 1.96
        by_bootstrap += paired_bootstrap(a, b, np.full(60, 30), draws=400).p < 0.05
    assert by_z > 50 and by_bootstrap <= 12


def test_equal_errors_show_no_gain():
    errors = np.random.default_rng(0).normal(size=(12, 2))
    assert paired_bootstrap(errors, errors, np.array([5, 7])) == (0, 0, 0, 1)
    assert z_score(errors - errors) == 0
