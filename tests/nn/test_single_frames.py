"""A cell's short way for one frame, which must be no other filter than the long way."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

import hybrid_ssm as hs
from tests.inference import gallery
from tests.inference.oracle import (
    close,
    covariance,
    randn,
    random_model,
    random_switching,
    with_gaps,
)


def started(cell, y, monkeypatch=None):
    """The state after a first frame. With ``monkeypatch``, only the short way is open after it."""
    state = cell(y)[1]
    if monkeypatch:
        monkeypatch.setattr(cell, "run", None)
    return state


def test_a_stream_of_arrays_matches_filterpy(instruction_set, monkeypatch):
    model = gallery.constant_velocity(10.0)
    y, cell, peer = (
        hs.sample(model, 30).observations[0].numpy(),
        hs.nn.KalmanCell(model),
        KalmanFilter(4, 2),
    )
    peer.F, peer.Q, peer.H, peer.R, peer.P = (
        getattr(model, k).numpy() for k in ("F", "Q", "H", "R", "P0")
    )
    peer.update(y[0])
    state = started(cell, y[0], monkeypatch)
    for frame in y[1:]:
        posterior, state = cell(frame, state, innovations=True)
        peer.predict(), peer.update(frame)
        close(posterior.means, peer.x[:, 0]), close(posterior.covs, peer.P)
        close(posterior.innovations, peer.y[:, 0]), close(posterior.innovation_covs, peer.S)
        close(posterior.log_likelihood, peer.log_likelihood)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
@pytest.mark.parametrize("leading", [(), (3,)])
@pytest.mark.parametrize("kind", ["kalman", "gated", "imm"])
def test_both_ways_give_the_same_fields(monkeypatch, kind, leading, dtype):
    K = (3,) if kind == "imm" else ()
    make = hs.nn.IMMCell if K else hs.nn.KalmanCell
    model = random_switching(leading=leading) if K else random_model(leading=leading)
    options = {"innovations": True, "gate": 0.6} if kind == "gated" else {}
    short, long = (make(model, backend=each, **options) for each in ("native", "torch"))
    y = with_gaps(2 * randn(8, *leading, 2)).to(dtype)
    state = started(short, y[0], monkeypatch)
    for t, frame in enumerate(y[1:]):
        own = {"R": covariance(*leading, *K, size=2), "u": randn(*leading, *K, 3)} if t % 2 else {}
        own |= {"log_weights": randn(*leading, *K)} if K and own else {}
        (expected, later), (posterior, state) = (
            long(frame, state, **own),
            short(frame, state, **own),
        )
        torch.testing.assert_close(vars(posterior), vars(expected), equal_nan=True)
        torch.testing.assert_close(state, later, rtol=1e-9, atol=1e-9)


CHANGES = {
    "in place": lambda cell: cell.R.mul_(4),
    "through data": lambda cell: cell.R.data.mul_(4),
    "through numpy": lambda cell: np.multiply(cell.R.numpy(), 4, out=cell.R.numpy()),
    "new data": lambda cell: setattr(cell.R, "data", 4 * cell.R),
    "new tensor": lambda cell: setattr(cell, "R", 4 * cell.R),
    "transposed": lambda cell: cell.F.t_(),
    "loaded": lambda cell: cell.load_state_dict(hs.nn.KalmanCell(random_model()).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "duplicate", [None, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_changed_model_is_noticed(change, duplicate):
    cell, y = hs.nn.KalmanCell(random_model()).float(), randn(2)
    state = started(cell, y)
    before = cell(y, state)[0].means
    cell = duplicate(cell) if duplicate else cell
    CHANGES[change](cell)
    after = cell(y, state)[0].means
    close(after, hs.nn.KalmanCell(cell.model, backend="torch")(y, state)[0].means)
    assert not torch.allclose(after, before)


def test_faults_are_still_named():
    cell, y = hs.nn.KalmanCell(random_model()), randn(2)
    state = cell(y, started(cell, y))[1]
    with pytest.raises(hs.InputError, match="y: expected finite values"):
        cell(y / 0, state)
    with pytest.raises(hs.InputError, match="y: expected finite values"):
        cell(y / 0, state, gate=0.9)
    with pytest.raises(hs.InputError, match="Q: expected a covariance"):
        cell(y, state, Q=-1e-3 * cell.Q)
    cell.Q.mul_(-1e-3)
    with pytest.raises(hs.InputError, match="Q: expected a covariance"):
        cell(y, state)


def test_a_model_that_loses_digits_goes_the_long_way():
    model = replace(gallery.local_trend(1e9), R=1e-3)
    y, cell, state = gallery.observations(gallery.local_trend), hs.nn.KalmanCell(model), None
    for frame in y[1:]:
        posterior, state = cell(frame, state)
    close(posterior.covs, hs.kalman_filter(model, y[1:]).covs[-1])
