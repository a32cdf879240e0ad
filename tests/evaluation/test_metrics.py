import numpy as np
import pytest
import torch
from scipy import stats

from hybrid_ssm.evaluation.metrics import Reliability, StandardErrors, TrajectoryError


def reliability_of(errors):
    metric = StandardErrors(errors.shape[1])
    for part in torch.from_numpy(errors).chunk(3):
        metric.update(part)
    return Reliability(metric.compute())


def test_trajectory_scores_equal_numpy_and_skip_lost_values():
    estimate, truth = np.random.default_rng(0).normal(50, 2, (2, 90, 3))
    truth[:20, 0], truth[:, 2] = np.nan, np.nan
    metric = TrajectoryError(["a", "b", "c"])
    for part in (slice(30), slice(30, None)):
        metric.update(torch.from_numpy(estimate[part]), torch.from_numpy(truth[part]))
    scores = metric.compute()
    errors = np.sqrt(np.nanmean((estimate - truth)[:, :2] ** 2, 0))
    assert scores["rmse"] == pytest.approx(errors.mean()) and "rmse/c" not in scores
    assert scores["nrmse/a"] == pytest.approx(errors[0] / truth[20:, 0].std())
    assert scores["correlation/a"] == pytest.approx(
        np.corrcoef(estimate[20:, 0], truth[20:, 0])[0, 1]
    )


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_coverage_equals_counting(level):
    errors = np.random.default_rng(0).standard_t(4, (5000, 2))
    errors[:100, 0], errors[100:110, 0], errors[110:120, 0] = np.nan, 0, 1e9
    scales = np.array([0.7, 2])
    inside = (abs(errors) <= stats.norm.interval(level)[1] * scales).sum()
    assert reliability_of(errors).coverage(level, scales) == pytest.approx(inside / 9900, abs=1e-3)


def test_calibration_holds_on_new_heavy_tailed_errors():
    seen, new = np.random.default_rng(0).laplace(0, [0.3, 3], (2, 60_000, 2))
    scales = reliability_of(seen).scales(0.9)
    assert reliability_of(new).covered(0.9, scales) / 60_000 == pytest.approx([0.9] * 2, abs=0.02)
    assert reliability_of(new).coverage(0.9, np.ones(2)) < 0.75


def test_a_channel_without_values_takes_the_common_factor():
    errors = np.random.default_rng(0).normal(0, 3, (5000, 2))
    errors[:, 1] = np.nan
    assert reliability_of(errors).scales(0.9) == pytest.approx([3, 3], rel=0.05)
