"""``Q`` and ``R`` as functions of the state."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import agree, close, eye, randn


def rate(x):
    return 20 * x.exp()


def counts(**changes):
    return replace(
        hs.NonlinearGaussian(0.9, lambda x: 0.01 + 0.1 * x**2, rate, rate, 0.2, 0.1), **changes
    )


def test_the_extended_filter_takes_each_noise_at_the_mean(backend):
    y, mean, variance = [30.0, 18, 25, 41], 0.2, 0.1
    posterior = hs.extended_filter(counts(), y, backend=backend)
    for t, count in enumerate(y):
        expected = 20 * np.exp(mean)  # also the slope, and the variance
        gain = variance / (expected * variance + 1)
        mean, variance = mean + gain * (count - expected), variance * (1 - gain * expected)
        close(posterior.means[t], mean)
        close(posterior.variances[t], variance)
        mean, variance = 0.9 * mean, 0.81 * variance + 0.01 + 0.1 * mean**2


def test_the_unscented_filter_takes_its_expectation(backend):
    posterior = hs.unscented_filter(counts(), [np.nan] * 2, backend=backend)
    close(posterior.variances[1], 0.81 * 0.1 + 0.01 + 0.1 * (0.2**2 + 0.1))


@pytest.mark.parametrize("iterations", [0, 4])
def test_true_poisson_counts_are_tracked_with_honest_bands(iterations):
    model = counts(Q=0.02)
    states = hs.sample(model, 200, 20).states
    posterior = hs.extended_smoother(model, torch.poisson(rate(states)), iterations=iterations)
    scores = (posterior.means - states) / posterior.variances.sqrt()
    assert 0.87 < (scores.abs() < 1.645).double().mean() < 0.93
    assert (posterior.means - states).std() < 0.45 * states.std()


def test_a_sample_has_these_variances():
    states, y, _ = hs.sample(counts(), 50, 400)
    steps = (states[:, 1:] - 0.9 * states[:, :-1]) / (0.01 + 0.1 * states[:, :-1] ** 2).sqrt()
    for scores in (steps, (y - rate(states)) / rate(states).sqrt()):
        assert scores.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("Q", [lambda x, dt: dt.expand_as(x), lambda x: torch.full_like(x, 0.3)])
def test_a_noise_may_take_the_inputs_or_not(Q, backend):
    dt, y = torch.full((1, 4, 1), 0.3, dtype=torch.float64), randn(1, 4, 2)
    model = hs.NonlinearGaussian(
        lambda x, dt: x * dt, Q, eye(2), eye(2), [0, 0], eye(2), f_inputs=dt
    )
    linear = hs.LinearGaussian(0.3 * eye(2), 0.3 * eye(2), eye(2), eye(2), [0, 0], eye(2))
    agree(hs.extended_smoother(model, y, backend=backend), hs.kalman_smoother(linear, y))


@pytest.mark.parametrize("function", [hs.extended_filter, hs.unscented_filter])
@pytest.mark.parametrize("R", [lambda x: 1 - x, lambda x: eye(2) + x[:, :1, None] * eye(2).flip(0)])
def test_what_is_no_covariance_is_named(function, R, backend):
    model = hs.NonlinearGaussian(eye(2), 0 * eye(2), eye(2), R, [0, 0], 1e-6 * eye(2), u=[0.6, 0])
    with pytest.raises(hs.NumericalError, match="sequence 0, frame 2: R is not a covariance"):
        function(model, randn(4, 2), backend=backend)


def test_a_wrong_shape_is_named(backend):
    with pytest.raises(
        hs.InputError, match=r"Q: expected a function .* to \(2, 1\) or \(2, 1, 1\)"
    ):
        hs.extended_filter(counts(Q=lambda x: x[:, 0] ** 2), [20.0], backend=backend)
