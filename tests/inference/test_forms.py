"""The switching filters and the chains take every form of argument that the Kalman filter does."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import agree, close, eye, randn, random_switching, row
from tests.inference.switching.gallery import GALLERY
from tests.inference.switching.test_filters import every_function

every_chain = pytest.mark.parametrize("function", [hs.forward_backward, hs.viterbi])


@every_function
def test_one_series_with_its_evidence(function, backend):
    model, y, evidence = GALLERY["manoeuvres"], randn(5), randn(5, 2)
    single = function(model, y.tolist(), log_weights=evidence.numpy(), backend=backend)
    assert single.mode_probs.shape == (5, 2) and single.log_likelihood.shape == ()
    agree(single, row(function(model, y[None, :, None], log_weights=evidence[None]), 0))


@every_function
def test_masks_and_what_they_make_irrelevant(function, backend):
    model, y = random_switching(leading=(2, 4)), randn(2, 4, 2)
    y[0, 2] = y[1, 3, 0] = torch.nan
    R = model.modes.R.clone()
    R[0, 2] = R[1, 3, :, 0] = torch.nan
    masked = list(np.ma.masked_array(y.nan_to_num(), y.isnan()))
    holed = replace(model, modes=replace(model.modes, R=R))
    agree(function(holed, masked, backend=backend), function(model, y))


@every_function
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_data_are_filtered_in_full(function, dtype, backend):
    model, y = random_switching(), (500 * randn(2, 6, 2)).to(dtype)
    half = function(model, y, backend=backend)
    assert half.log_likelihood.dtype == torch.float32
    agree(half, function(model, y.double()), 1e-5)


@every_function
def test_map_coordinates_in_float32(function, backend):
    model = GALLERY["manoeuvres"]
    far = replace(model, modes=replace(model.modes, m0=[5e6, 0]))
    y = hs.sample(far, 12, 16).observations.float()
    ours, centred = function(far, y, backend=backend), function(model, y.double() - 5e6)
    assert (ours.means[..., 0].double() - 5e6 - centred.means[..., 0]).abs().max() <= 0.251
    close(ours.mode_probs, centred.mode_probs, 1e-5)
    close(ours.covs, centred.covs, 1e-5)


@every_function
def test_no_result_shares_memory_with_the_model(function, backend):
    shared = eye(2)
    modes = hs.LinearGaussian(shared, shared, shared, shared, shared[0], shared)
    posterior = function(hs.Switching(modes, shared, shared[0]), [[np.nan] * 2], backend=backend)
    for value in (*vars(row(posterior, ...)).values(), *posterior.final):
        value.fill_(7)
    assert torch.equal(shared, eye(2))


@every_chain
def test_a_chain_takes_one_sequence_in_half_precision(function, backend):
    scores, chain = (-9e3 + 8 * randn(20, 2)).half(), ([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
    single = function(scores, *chain, backend=backend)
    for ours, batch in zip(single, function(scores.double()[None], *chain), strict=True):
        assert ours.shape == batch.shape[1:]
        close(ours, batch[0], 1e-5)


def test_a_modulated_system_takes_one_stream(backend):
    chain = hs.NoisyChain([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5], [0, 1], 0.5)
    model = hs.MarkovModulated.from_predictors([[0.5], [-0.5]], [[1], [1]], chain)
    y, u = randn(6), randn(6)
    for function, more in [
        (hs.modulated_filter, {}),
        (hs.modulated_smoother, {"lag": 2}),
        (hs.fixed_point_smoother, {"frame": 2}),
    ]:
        single = function(model, y, u, backend=backend, **more)
        expected = function(model, y[None], u[None, :, None], **more)[0]
        assert single.shape == expected.shape
        close(single, expected)


def test_one_noise_for_a_frame_serves_every_mode_of_a_cell():
    cell, y, R = hs.nn.IMMCell(random_switching()), randn(3, 2), 4 * eye(2).expand(3, 2, 2)
    state = cell(y)[1]
    expected = cell(y, state, R=R[:, None].expand(3, 3, 2, 2))[0]
    agree(cell(y, state, R=R)[0], expected)
    assert not torch.allclose(cell(y, state)[0].means, expected.means)
