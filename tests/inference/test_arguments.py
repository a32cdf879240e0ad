"""No form or precision of an argument changes a result, and no argument is changed."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference import gallery
from tests.inference.families import CELLS, every_cell, every_function
from tests.inference.oracle import agree, close, eye, randn, random_model, random_switching, row


@every_function
def test_one_sequence_needs_no_batch(function):
    model, y = random_model(), randn(5, 2)
    single = function(model, y.numpy(), innovations=True)
    assert single.means.shape == (5, 3) and single.log_likelihood.shape == ()
    agree(single, row(function(model, y[None], innovations=True), 0))


def test_a_series_with_numbers_for_matrices(backend):
    y, R = randn(6), 1 + torch.rand(6, 1, 1)
    plain = hs.LinearGaussian(F=0.9, Q=0.1, H=2, R=R, m0=1, P0=3, u=0.5)
    full = hs.LinearGaussian([[0.9]], [[0.1]], [[2]], R[None], [1], [[3]], [0.5])
    expected = hs.kalman_smoother(full, y[None, :, None], [4], backend=backend)
    agree(hs.kalman_smoother(plain, y.tolist(), 4, backend=backend), row(expected, 0))


@pytest.mark.parametrize("make", [random_model, random_switching])
def test_one_sequence_is_forecast_without_a_batch(make):
    model, y = make(), randn(5, 2)
    for single, batch in zip(hs.forecast(model, y, 2), hs.forecast(model, y[None], 2), strict=True):
        assert single is batch is None or torch.equal(single, batch[0])


@every_cell
def test_one_stream_needs_no_batch(make_cell):
    model, y, state = random_model(), randn(3, 2), None
    cell = make_cell(model)
    for frame in y:
        posterior, state = cell(frame, state)
    assert posterior.means.shape == (3,)
    close(posterior.means, hs.kalman_filter(model, y).means[-1])
    stream = hs.nn.FixedLagSmoother(cell, 2)
    close([stream.push(frame) for frame in y][-1].means, hs.kalman_smoother(model, y).means[:1])


def test_masks_survive_in_lists():
    model, y = random_model(), np.ma.masked_less(randn(3, 6, 2).numpy(), -0.5)
    expected = hs.kalman_smoother(model, y.filled(np.nan))
    for form in (y, list(y), tuple(map(list, y)), [[list(frame) for frame in each] for each in y]):
        agree(hs.kalman_smoother(model, form), expected, 0)


def test_reversed_axes():
    model, y = gallery.local_level(1), randn(1, 5, 1).numpy()
    flipped = replace(model, R=np.ones((1, 1))[::-1, ::-1])
    agree(hs.kalman_filter(flipped, y[::-1, :, ::-1]), hs.kalman_filter(model, y), 0)


@pytest.mark.parametrize("function", [hs.kalman_smoother, hs.unscented_smoother])
@pytest.mark.parametrize("gradient", [False, True])
def test_what_describes_a_missing_value_may_be_missing_too(function, gradient):
    model, y = random_model(leading=(2, 5)), randn(2, 5, 2)
    y[0, 2] = y[1, 3, 0] = torch.nan
    H, d, R = (value.clone() for value in (model.H, model.d, model.R))
    H[0, 2] = d[0, 2] = R[0, 2] = H[1, 3, 0] = R[1, 3, 0] = R[1, 3, :, 0] = torch.nan
    posterior = function(replace(model, H=H, d=d, R=R.requires_grad_(gradient)), y)
    agree(posterior, function(model, y))
    assert not gradient or torch.autograd.grad(posterior.means.sum(), R)[0].isfinite().all()
    with pytest.raises(hs.InputError, match=r"R: expected finite values, got nan at \[0, 2"):
        function(replace(model, R=R), y.nan_to_num())


@every_function
@pytest.mark.parametrize("offset", ["state", "observation"])
def test_float32_map_coordinates(function, offset):
    F, H = [[1, 0, 1], [0, 1, 0], [0, 0, 1]], eye(3)[:2]
    far = {"m0": [5e6, 4e6, 0]} if offset == "state" else {"d": [5e6, 4e6]}
    model = replace(hs.LinearGaussian(F, 0.01 * eye(3), H, 4 * eye(2), [0, 0, 0], eye(3)), **far)
    y = hs.sample(model, 15, 16).observations.float()
    single, double = function(model, y), function(model, y.double())
    assert single.means.dtype == torch.float32
    torch.testing.assert_close(single.means, double.means.float(), rtol=2e-7, atol=1e-6)


@every_cell
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_a_stream_of_any_precision_does_not_depend_on_its_cuts(make_cell, dtype):
    model, y, state = random_model(), (500 * randn(2, 6, 2)).to(dtype), None
    cell, expected = make_cell(model).to(dtype), hs.kalman_filter(model, y.double())
    whole = cell(y)[0]
    for t in range(6):
        posterior, state = cell(y[:, t], state)
    assert state.mean.dtype == torch.float64 and whole.log_likelihood.dtype == torch.float32
    close(posterior.means, whole.means[:, -1], 1e-7)
    close(whole.log_likelihood, expected.log_likelihood, 1e-6)
    close(whole.means, expected.means, 1e-4)


@pytest.mark.parametrize("family", CELLS)
def test_a_cell_owns_its_tensors(family):
    shared = eye(2)
    model = hs.LinearGaussian(shared, shared, shared, shared, shared[0], shared)
    cell, other = (CELLS[family](each) for each in (model, random_model(2, 2)))
    cell.load_state_dict(other.state_dict())
    torch.testing.assert_close(cell.state_dict(), other.state_dict())
    assert torch.equal(shared, eye(2))


def test_a_state_shares_nothing_with_its_posterior():
    cell = hs.nn.KalmanCell(random_model())
    posterior, state = cell(randn(1, 2))
    posterior.means.zero_(), posterior.covs.zero_()
    assert state.mean.all() and state.cov.all()


@pytest.mark.parametrize("fault", [-1.0, float("inf")])
@pytest.mark.parametrize("frame", [0, 20_000, 39_999])
def test_one_bad_covariance_among_very_many_is_found(fault, frame):
    eye = torch.eye(2, dtype=torch.float64)
    R = eye.repeat(1, 40_000, 1, 1)
    R[0, frame, 1, 1] = fault
    with pytest.raises(hs.InputError, match="R: "):
        hs.kalman_filter(
            hs.LinearGaussian(eye, eye, eye, R, [0, 0], eye), torch.zeros(1, 40_000, 2)
        )
