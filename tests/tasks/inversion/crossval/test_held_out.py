from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hybrid_ssm.errors import InputError
from hybrid_ssm.tasks.inversion.crossval.held_out import HeldOut
from hybrid_ssm.tasks.inversion.crossval.report import write_report


def held_out(noise, classes="vowel"):
    """Eight utterances of 25 frames, with errors of this size in channels a and b."""
    positions = np.random.default_rng(0).normal(size=(200, 2))
    estimates = positions + np.random.default_rng(noise).normal(size=(200, 2)) * noise
    names, channels = np.array(list("stuvwxyz")), np.array(["a", "b"])
    return HeldOut(names, np.full(8, 25), channels, np.resize(classes, 200), positions, estimates)


def test_one_channel_is_compared_by_paired_tests_of_its_frames():
    worse, better = held_out([3, 1]), held_out([2, 1])
    x, a, b = worse.positions[:, 0], worse.estimates[:, 0], better.estimates[:, 0]
    gain, z_rmse, z_correlation = better.against(worse, "a")
    assert gain.value == pytest.approx(worse.scores()["rmse/a"] - better.scores()["rmse/a"])
    assert z_rmse == pytest.approx(stats.ttest_rel((a - x) ** 2, (b - x) ** 2).statistic)
    products = (stats.zscore(x) * stats.zscore(each) for each in (b, a))
    assert z_correlation == pytest.approx(stats.ttest_rel(*products).statistic)


def test_the_z_score_has_the_sign_of_the_gain_when_channels_disagree():
    # The mean squared error rises, and the mean of the channels' RMSEs falls.
    comparison = held_out([13, 0]).against(held_out([10, 5]))
    assert comparison.gain.value > 0 and comparison.z_rmse > 0


def test_results_for_other_frames_are_not_compared():
    result = held_out([1, 1])
    with pytest.raises(InputError, match="same folds"):
        result.against(replace(result, names=result.names[::-1]))


@pytest.mark.filterwarnings("error")
def test_a_report_without_labels_and_with_a_lost_channel_has_no_nan(tmp_path):
    results = {"old": held_out([2, 2], ""), "new": held_out([1, 1], "")}
    for result in results.values():
        result.positions[:, 1] = result.positions[:30] = np.nan
    text = write_report(tmp_path, results, [("old", "new")])
    assert "phone class" not in text and "silence" not in text
    assert all("nan" not in path.read_text() for path in tmp_path.glob("*.[cm]*"))


def test_more_takes_of_the_same_texts_do_not_narrow_the_interval():
    def repeated(result, takes):
        names = np.array([f"s{text}_take{take}" for take in range(takes) for text in range(8)])
        parts = ("lengths", "classes", "positions", "estimates")
        tiled = {name: np.concatenate([getattr(result, name)] * takes) for name in parts}
        return replace(result, names=names, **tiled)

    worse, better = held_out([3, 1]), held_out([2, 1])
    once, often = (repeated(better, n).against(repeated(worse, n)).gain for n in (1, 6))
    assert once.high - once.low > 0.1
    assert often == pytest.approx(once)
