import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import hybrid_ssm as hs
from benchmarks.learners.likelihood import CASES
from benchmarks.learners.series import local_level, nile
from hybrid_ssm.learning import trust_region
from tests.inference.oracle import close, eye, randn, with_gaps

pytestmark = pytest.mark.filterwarnings("error:fit_likelihood")

BY_GRADIENT = partial(hs.kalman_filter)


def level(log_q, log_r):
    return local_level(log_q.exp(), log_r.exp())


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
@pytest.mark.parametrize("name", CASES)
def test_estimates_and_standard_errors_are_statsmodels(name):
    case = CASES[name]
    fit = case.ours(y := case.data())
    (values, errors), theirs = case.in_their_terms(fit), case.polished(y)
    assert fit.converged and not np.allclose(fit.parameters["p"], case.start(y), 0.1)
    np.testing.assert_allclose(values, theirs[0], 0.005)
    np.testing.assert_allclose(errors, theirs[1], 0.03)


@example(0, 1e-20, None)
@example(1e-3, 1e-3, BY_GRADIENT)
@given(st.floats(-2, 16), st.floats(-2, 16), st.sampled_from([None, BY_GRADIENT]))
def test_the_nile_is_fitted_from_any_start(log_q, log_r, run):
    fit = hs.fit_likelihood(level, {"log_q": log_q, "log_r": log_r}, nile(), filter=run)
    assert (float(fit.model.Q), float(fit.model.R)) == pytest.approx((1469.1, 15099), rel=1e-3)
    assert fit.standard_errors["log_r"] == pytest.approx(0.2083, rel=0.01)
    assert fit.log_likelihood == pytest.approx(hs.kalman_filter(fit.model, nile()).log_likelihood)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_raw_variances_of_any_size_keep_to_the_valid_models(unit):
    def build(Q, R):
        return hs.LinearGaussian(1, Q, 1, R, 0, 1e9 * unit**2)

    fit = hs.fit_likelihood(build, {"Q": 3e4 * unit**2, "R": 3e4 * unit**2}, unit * nile())
    assert fit.converged and fit.parameters["Q"] / unit**2 == pytest.approx(1469.1, rel=1e-3)


@pytest.mark.parametrize("runs", [1, 3])
def test_independent_values_with_gaps_give_the_textbooks_errors(runs):
    y, lengths = with_gaps(3 + 2 * randn(runs, 90, 2), 0.2), [80, 90, 5][:runs]

    def build(mean, std):
        return hs.LinearGaussian(0, 1, [[0], [0]], std.square().diag(), 0, 1, d=mean)

    fit = hs.fit_likelihood(build, {"mean": [0, 0], "std": [1, 1]}, y, lengths)
    values = torch.cat([run[:length] for run, length in zip(y, lengths, strict=True)]).numpy()
    std, count = np.nanstd(values, 0), (~np.isnan(values)).sum(0)
    close(fit.parameters["mean"], np.nanmean(values, 0), 1e-4)
    close(fit.standard_errors["mean"], std / count**0.5, 1e-3)
    close(fit.standard_errors["std"], std / (2 * count) ** 0.5, 1e-3)


def test_a_nonlinear_models_parameter_is_recovered_within_its_error():
    def build(rate):
        return hs.NonlinearGaussian(lambda x: rate * x.sin(), 0.3, eye(1), 0.01, 0, 1)

    y = hs.sample(build(torch.tensor(0.9)), 20, 40).observations
    fit = hs.fit_likelihood(build, {"rate": 0.1}, y)
    assert abs(fit.parameters["rate"] - 0.9) < 3 * fit.standard_errors["rate"] < 0.15


def test_parameters_that_the_data_leave_open_have_infinite_errors():
    fit = hs.fit_likelihood(lambda a, b, c: level(a + b, c), {"a": 3, "b": 3, "c": 9}, nile())
    assert [float(each) for each in fit.standard_errors.values()] == pytest.approx(
        [math.inf, math.inf, 0.2083], rel=0.01
    )


def test_a_search_that_was_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(trust_region, "_MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="found no maximum"):
        assert not hs.fit_likelihood(level, {"log_q": 0, "log_r": 0}, nile()).converged


@pytest.mark.parametrize(
    ("build", "start", "message"),
    [
        (level, {}, "start: expected parameters by name"),
        (lambda q: q, {"q": 1}, "build: expected a LinearGaussian or"),
        (lambda q: local_level(q, 1), {"q": -1}, "Q: "),
        (lambda q: local_level(q.item(), 1), {"q": 1}, "q: has no gradient"),
    ],
)
def test_bad_arguments_are_named(build, start, message):
    with pytest.raises(hs.InputError, match=message):
        hs.fit_likelihood(build, start, randn(2, 9, 1))
