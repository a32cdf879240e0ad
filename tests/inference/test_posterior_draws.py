from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference import gallery
from tests.inference.oracle import close, conditioned, randn, random_model, sequence_of


def follow_the_dense_posterior(paths, model, y):
    """Whether the means and covariances of whole paths ``(draws, T, n)`` are within chance."""
    flat = paths.flatten(1).numpy()
    size = flat.shape[1]
    mean, cov, _ = conditioned(model, y)
    mean, cov = mean[:size], cov[:size, :size]
    stds, chance = np.sqrt(cov.diagonal().clip(1e-12)), 6 / np.sqrt(len(flat))
    errors = (flat.mean(0) - mean) / stds, (np.cov(flat.T) - cov) / np.outer(stds, stds)
    return max(np.abs(error).max() for error in errors) < chance


@pytest.mark.parametrize("make", [gallery.one_shock, gallery.airline, gallery.decay])
def test_draws_under_singular_noise(make):
    model, y = make(1), gallery.observations(make)[:8]
    paths = hs.sample_posterior(model, y, draws=10_000)
    assert follow_the_dense_posterior(paths, model, y)
    # Every draw obeys the dynamics in the directions that have no noise.
    pushes = paths[:, 1:] - paths[:, :-1] @ model.F.T
    close(pushes @ torch.linalg.pinv(model.Q) @ model.Q, pushes)


def test_each_sequence_has_its_own_parameters_and_length(backend):
    model, y = random_model(2, 2, (2, 4)), randn(2, 4, 2)
    y[0, 1, 0] = torch.nan
    paths = hs.sample_posterior(model, y, [4, 2], draws=3000, backend=backend)
    assert paths.shape == (3000, 2, 4, 2) and not paths[:, 1, 2:].any()
    for b, length in enumerate([4, 2]):
        own = sequence_of(model, b, length)
        assert follow_the_dense_posterior(paths[:, b, :length], own, y[b, :length])


def test_explosive_dynamics_do_not_swamp_the_draws():
    model = hs.LinearGaussian(F=1.5, Q=1, H=1, R=1, m0=0, P0=1)
    assert hs.sample_posterior(model, np.zeros(500), draws=5).abs().max() < 5


def test_gradcheck():
    model = gallery.one_shock(1)

    def draw(F, shock, y):
        given = replace(model, F=F, Q=shock.outer(shock))
        return hs.sample_posterior(given, y, draws=2, generator=torch.Generator().manual_seed(0))

    leaves = [value.requires_grad_() for value in (model.F, randn(2), randn(4))]
    assert torch.autograd.gradcheck(draw, leaves)
