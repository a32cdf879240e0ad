from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import (
    close,
    conditioned,
    eye,
    randn,
    random_model,
    random_switching,
    sequence_of,
)
from tests.inference.test_every_filter import restated


@pytest.mark.parametrize("family", ["kalman", "unscented", "imm"])
def test_equals_the_dense_gaussian_after_each_end(family):
    model, y, lengths = random_model(leading=(2, 8)), randn(2, 5, 2), [5, 2]
    forecast = hs.forecast(restated(model, family), y, 3, lengths)
    for b, length in enumerate(lengths):
        T = length + 3
        seen = torch.cat([y[b, :length], torch.full((3, 2), torch.nan)])
        mean, cov, _ = conditioned(sequence_of(model, b, T), seen)
        for step, t in enumerate(range(length, T)):
            state, view = np.s_[3 * t : 3 * t + 3], np.s_[3 * T + 2 * t : 3 * T + 2 * t + 2]
            expected = mean[state], cov[state, state], mean[view], cov[view, view]
            for actual, value in zip(forecast[:4], expected, strict=True):
                close(actual[b, step], value)


def test_a_switching_forecast_has_the_moments_of_draws(backend):
    model = replace(random_switching(), initial=[1, 0, 0])
    forecast = hs.forecast(model, torch.full((1, 1, 2), torch.nan).double(), 2, backend=backend)
    _, y, modes = hs.sample(model, 3, 30_000)
    close(forecast.observation_means[0, 1], y[:, 2].mean(0), 0.05)
    close(forecast.observation_covs[0, 1], y[:, 2].T.cov(), 0.1)
    close(forecast.mode_probs[0, 1], modes[:, 2].bincount() / 30_000, 0.01)


def test_an_overflow_is_named():
    with pytest.raises(hs.NumericalError, match="sequence 0, frame 2: the forecast is not finite"):
        hs.forecast(replace(random_model(), F=1e100 * eye(3)), randn(1, 1, 2), 4)
