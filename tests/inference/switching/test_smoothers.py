"""The switching smoothers on the models that people bring."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference import gallery as textbook
from tests.inference.oracle import agree, all_paths, close, with_gaps
from tests.inference.switching.gallery import GALLERY, scores, switching

SMOOTHERS = {hs.imm_smoother: hs.imm_filter, hs.gpb2_smoother: hs.gpb2_filter}
every_smoother = pytest.mark.parametrize("smoother", SMOOTHERS)
every_model = pytest.mark.parametrize("model", GALLERY.values(), ids=GALLERY)


@every_model
def test_each_smoother_beats_its_filter_and_knows_its_error(model):
    states, y, _ = hs.sample(model, 60, 60)
    for smoother, filter_ in SMOOTHERS.items():
        smoothed, filtered = (scores(each(model, y), states) for each in (smoother, filter_))
        assert (smoothed.rmse < filtered.rmse).all()
        assert smoothed.coverage.min() > 0.85 and smoothed.coverage.max() < 0.97


@every_model
@every_smoother
def test_the_back_ends_agree_on_singular_models(model, smoother):
    y = with_gaps(hs.sample(model, 10, 2).observations)
    native, expected = (smoother(model, y, [10, 6], backend=b) for b in ("native", "torch"))
    agree(native, expected, 1e-6)


@every_model
def test_short_sequences_are_close_to_the_sum_over_all_paths(model):
    y = hs.sample(model, 6 if len(model.initial) == 2 else 4).observations[0]
    exact = all_paths(model, y)
    stds = np.sqrt(exact.covs.diagonal(axis1=1, axis2=2))
    for smoother in SMOOTHERS:
        gaps = np.abs(smoother(model, y).means.numpy() - exact.means)
        assert (gaps / stds.clip(1e-4)).mean() < 0.1


@every_smoother
def test_a_manoeuvre_does_not_disturb_the_calm_before_it(smoother, backend):
    y = [0, 0, 0, 0, 0, 0, 4, 8, 12, 16]
    posterior = smoother(GALLERY["manoeuvres"], y, backend=backend)
    # By all 1,024 paths.
    close(posterior.means[0, 0], -0.069, 0.005)
    close(posterior.variances[0, 0].sqrt(), 0.633, 0.005)


@pytest.mark.parametrize(
    ("smoother", "first"), [(hs.imm_smoother, -1.68), (hs.gpb2_smoother, -3.13)]
)
def test_kims_pass_is_there_by_name_with_its_known_fault(smoother, first, backend):
    y = [0, 0, 0, 0, 0, 0, 4, 8, 12, 16]
    posterior = smoother(GALLERY["manoeuvres"], y, method="kim", backend=backend)
    close(posterior.means[0, 0], first, 0.003)


@every_smoother
@pytest.mark.parametrize(("method", "tolerance"), [("two-filter", 1e-7), ("kim", 5e-3)])
def test_a_prediction_that_becomes_singular(smoother, method, tolerance, backend):
    model = switching([[0.6, 0.3], [0.3, 0.6]], np.ones((2, 2)), [[1, 0]], [[1]])
    posterior = smoother(model, 1 + np.sin(1.7 * np.arange(20)), method=method, backend=backend)
    close(posterior.variances[0], [0.45806169, 0.93738403], tolerance)


@pytest.mark.parametrize("make", [m for m in textbook.GALLERY if m is not textbook.regression])
def test_equal_modes_are_the_kalman_smoother_of_a_textbook_model(make, backend):
    model, y = make(1e4), textbook.observations(make)
    twins = hs.Switching(model, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
    ours, expected = hs.imm_smoother(twins, y, backend=backend), hs.kalman_smoother(model, y)
    stds = expected.variances.sqrt().clamp(min=1e-2)
    close((ours.means - expected.means) / stds, 0, 1e-4)
    close((ours.variances - expected.variances) / stds**2, 0, 1e-5)


@every_smoother
def test_a_rejected_frame_is_missing_in_both_directions(smoother, backend):
    model = GALLERY["manoeuvres"]
    y = hs.sample(model, 12, 2).observations
    y[1, 5] += 100
    gated = smoother(model, y, gate=1 - 1e-9, backend=backend)
    assert gated.rejected.nonzero().tolist() == [[1, 5]]
    y[1, 5] = torch.nan
    agree(gated, smoother(model, y, backend=backend))


@pytest.mark.parametrize("function", [*SMOOTHERS, *SMOOTHERS.values()])
def test_what_only_a_rare_mode_explains_passes_the_gate(function, backend):
    y = [0.0] * 10 + [12, 100]
    posterior = function(
        GALLERY["level that jumps"], y, gate=0.999, innovations=True, backend=backend
    )
    assert posterior.rejected.nonzero().tolist() == [[11]]
    assert posterior.innovations[10] ** 2 / posterior.innovation_covs[10] > 30


@pytest.mark.parametrize("function", [hs.imm_filter, hs.gpb2_filter])
def test_the_second_innovation_is_that_of_all_paths(function, backend):
    model = GALLERY["two autoregressions"]
    y = hs.sample(model, 2).observations[0]
    posterior = function(model, y, innovations=True, backend=backend)
    ahead = all_paths(model, torch.cat([y[:1], y[1:] * torch.nan]))
    close(posterior.innovations[1], y[1] - ahead.means[1, 0])
    close(posterior.innovation_covs[1], ahead.covs[1, 0, 0] + 1)
    close(posterior.frame_log_likelihoods.sum(), posterior.log_likelihood)


@pytest.mark.parametrize("P0", [(1e16, 1e16), (1, 1e16)], ids=["all", "velocity"])
def test_a_prior_that_would_drown_the_noise_is_refused(P0, backend):
    model = GALLERY["manoeuvres"]
    vague = replace(model, modes=replace(model.modes, P0=np.diag(P0)))
    with pytest.raises(hs.NumericalError, match="make P0 smaller"):
        hs.imm_smoother(vague, [0.0, 1, 2], backend=backend)


def test_so_it_is_in_a_stream_and_in_blocks():
    model = replace(GALLERY["manoeuvres"].modes, Q=np.eye(2), P0=np.diag([1, 1e16]))
    cell = hs.nn.KalmanCell(model)
    with pytest.raises(hs.NumericalError, match="make P0 smaller"):
        cell([1.0], cell([0.0])[1])
    with pytest.raises(hs.NumericalError, match="make P0 smaller"):
        hs.decomposition_filter(model, [0.0, 1, 2], blocks=[(2, 1)])
