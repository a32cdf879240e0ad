import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.data.ema.drift import drift
from hybrid_ssm.data.ema.shifts import describe_shifts, find_shifts


def words(count=60, seed=0):
    """Mean positions that differ as much as those of different sentences."""
    return np.random.default_rng(seed).normal([30, -5], 1, (count, 2))


@given(st.integers(0, 999), st.integers(0, 40), st.integers(1, 20), st.sampled_from([-15, 12]))
def test_a_run_is_found_and_measured(seed, start, length, size):
    truth = np.zeros((60, 2))
    truth[start : start + length, 1] = size
    found = find_shifts(words(seed=seed) + truth)
    np.testing.assert_array_equal(found != 0, truth != 0)
    np.testing.assert_allclose(found, truth, atol=3.5)


def test_small_steps_and_lost_coils_are_no_shifts():
    means = words(600)
    means[100:200] += 4
    means[::7, 0] = means[:, 1] = np.nan
    assert not find_shifts(means).any()


def test_single_words_may_differ_widely():
    assert not find_shifts(5 * words()).any()


def test_recordings_not_looked_at_inherit_only_a_lasting_shift():
    means = words()
    means[10:20, 0] += 10
    means[30, 0] += 14
    among = sorted(set(range(60)) - {5, 14, 18, 19, 31})
    found = find_shifts(means, among=among)
    assert list(np.flatnonzero(found[:, 0])) == [*range(10, 20), 30]
    means[[5, 14, 18, 19, 31]] = 1e3
    np.testing.assert_array_equal(find_shifts(means, among=among), found)


def test_the_description_groups_the_recordings():
    shifts = np.array([[0, 0], [8.2, 0], [8.2, 0], [8.2, -7]])
    assert describe_shifts("abcd", ["x", "y"], shifts) == ["x +8 mm: b c", "x +8 mm, y -7 mm: d"]


def test_drift_is_recovered_from_the_training_recordings():
    truth = 3 * np.sin(np.linspace(0, 2 * np.pi, 300))[:, None]
    means = words(300) + truth
    means[::10] = 1e3
    found = drift(means, [i for i in range(300) if i % 10], span=15)
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.35
