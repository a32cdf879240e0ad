import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import hybrid_ssm as hs
from tests.inference.nonlinear.test_model import pendulum
from tests.inference.oracle import (
    close,
    eye,
    randn,
    random_model,
    random_switching,
    with_gaps,
)

FAMILIES = {
    "kalman": (hs.nn.KalmanCell, partial(random_model, m=3)),
    "imm": (hs.nn.IMMCell, partial(random_switching, m=3)),
    "extended": (hs.nn.ExtendedKalmanCell, pendulum),
    "unscented": (hs.nn.UnscentedKalmanCell, pendulum),
}
every_cell = pytest.mark.parametrize(
    ("family", "options"),
    [(family, {"backend": b}) for family in ("kalman", "imm") for b in ("torch", "native")]
    + [("extended", {}), ("unscented", {"alpha": 0.7})],
    ids=str,
)


def scene(family, options, T=9):
    """A cell, frames, values for each frame, and the whole pass that they should add up to."""
    make_cell, make_model = FAMILIES[family]
    model, y = make_model(), with_gaps(randn(2, T, 3))
    if family == "imm":
        values = {"u": randn(2, T, 3, 3), "transition": randn(2, T, 3, 3).softmax(-1)}
        whole = replace(
            model, modes=replace(model.modes, u=values["u"]), transition=values["transition"]
        )
        extras = {"log_weights": randn(2, T, 3)}
    else:
        values, extras = {"u": randn(2, T, len(model.m0)), "d": randn(2, T, 3)}, {}
        whole = replace(model, **values)

    def expected(kind, frames=T):
        return getattr(hs, f"{family}_{kind}")(whole, y, [frames] * 2, **options, **extras)

    return make_cell(model, **options), {"y": y, **values, **extras}, expected


def cut(arguments, where):
    return {name: value[:, where] for name, value in arguments.items()}


@every_cell
@pytest.mark.parametrize("pieces", [[np.s_[:]], range(9), [np.s_[:1], np.s_[1:5], 5, np.s_[6:]]])
def test_whole_by_frames_and_in_chunks_are_the_same(family, options, pieces):
    cell, arguments, expected = scene(family, options)
    whole, state, total, before = expected("filter"), None, 0, copy.deepcopy(arguments)
    for where in pieces:
        given, kept = state, copy.deepcopy(state)
        posterior, state = cell(state=given, **cut(arguments, where))
        torch.testing.assert_close(given, kept, rtol=0, atol=0)
        total = total + posterior.log_likelihood
        for name, value in cut(whole.by_frame(), where).items():
            assert getattr(posterior, name).shape == value.shape
            close(getattr(posterior, name), value)
    close(total, whole.log_likelihood)
    torch.testing.assert_close(arguments, before, rtol=0, atol=0, equal_nan=True)


@every_cell
@pytest.mark.parametrize("lag", [0, 2, 20])
def test_a_fixed_lag_is_the_smoother_of_the_frames_so_far(family, options, lag):
    cell, arguments, expected = scene(family, options, T=6)
    stream = hs.nn.FixedLagSmoother(cell, lag)
    parts = [stream.push(**cut(arguments, where)) for where in (0, np.s_[1:5], 5)]
    assert sum(part.means.shape[1] for part in parts) == max(6 - lag, 0)
    parts.append(stream.flush())
    for t in range(6):
        for name, value in expected("smoother", min(t + lag + 1, 6)).by_frame().items():
            close(torch.cat([getattr(part, name) for part in parts], 1)[:, t], value[:, t])


def test_a_fixed_lag_holds_constant_memory_and_no_buffer_of_the_callers():
    model, y = random_model(), randn(1, 40, 2)
    stream, buffer = hs.nn.FixedLagSmoother(hs.nn.KalmanCell(model), 3), torch.empty_like(y[:, :10])
    sizes = set()
    for chunk in y.split(10, 1):
        due = stream.push(buffer.copy_(chunk))
        held = [*stream._window.values(), *stream._state, *stream._nothing.values()]
        sizes.add(sum(tensor.untyped_storage().nbytes() for tensor in held))
    assert len(sizes) == 1
    close(due.means[0, 0], hs.kalman_smoother(model, y[:, :31]).means[0, 27])


def test_a_fixed_lag_survives_a_bad_frame():
    model, y = random_model(), randn(1, 3, 2)
    stream = hs.nn.FixedLagSmoother(hs.nn.KalmanCell(model), 5)
    stream.push(y[:, :2])
    for bad in (torch.full((1, 2), torch.inf), torch.zeros(2, 2)):
        with pytest.raises(hs.InputError, match="expected"):
            stream.push(bad)
    stream.push(y[:, 2])
    close(stream.flush().means, hs.kalman_smoother(model, y).means)


def test_a_mode_too_unlikely_for_a_float_recovers_in_a_stream(backend):
    bank = hs.LinearGaussian([[0]], [[1]], [[0]], [[1]], [0], [[1]], d=[[0], [50], [9]])
    cell, state = hs.nn.IMMCell(hs.Switching(bank, eye(3), [0.5, 0.5, 0]), backend=backend), None
    for value in (0.0, 50.0, 50.0):
        posterior, state = cell(np.array([[value]]), state)
    assert posterior.mode_probs.tolist() == [[0, 1, 0]]


@pytest.mark.parametrize("family", ["kalman", "imm"])
def test_gradients_flow_through_the_state(family):
    make_cell, make_model = FAMILIES[family]
    model, y, R = make_model(), randn(2, 4, 3), nn.Parameter(eye(3))
    model = (
        replace(model, R=R)
        if family == "kalman"
        else replace(model, modes=replace(model.modes, R=R))
    )
    cell = make_cell(model)
    assert list(cell.parameters()) == [R] and "Q" in cell.state_dict()
    streamed = cell(y[:, 2:], cell(y[:, :2])[1])[0].means[:, -1]
    whole = getattr(hs, f"{family}_filter")(model, y).means[:, -1]
    close(*(torch.autograd.grad(means.sum(), R)[0] for means in (streamed, whole)))


def test_a_cell_owns_its_modules_and_moves_with_them():
    cell = hs.nn.ExtendedKalmanCell(pendulum(h=nn.Linear(2, 3))).to("meta")
    assert [name for name, _ in cell.named_parameters()] == ["h.weight", "h.bias"]
    y = torch.empty(4, 3, device="meta")
    assert cell(y, cell(y)[1])[0].means.shape == (4, 2)


def test_a_cell_runs_through_the_hidden_dynamic_model():
    dynamics, view = hs.nn.TargetDirectedDynamics(4, 2), hs.nn.MLPObservation(2, 3, networks=4)
    phones, y = torch.randint(4, (2, 6)), randn(2, 6, 3)
    model, inputs = pendulum(f=dynamics, h=view), {"f_inputs": phones, "h_inputs": phones}
    cell = hs.nn.ExtendedKalmanCell(model)
    state = cell(y[:, :5], **cut(inputs, np.s_[:5]))[1]
    F, u = dynamics.matrices(phones)
    with torch.no_grad():
        whole = hs.extended_filter(replace(model, f=F, u=u, h_inputs=phones), y, backend="native")
    close(cell(y[:, 5], state, **cut(inputs, 5))[0].means, whole.means[:, 5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.zeros((1, 1, 1, 2))}, r"y: expected the shape .*\(batch, channels\) or"),
        ({"y": np.zeros(9)}, r"with 2 channel\(s\), got \(9,\)"),
        ({"state": (0, 1)}, "state: expected a Gaussian, got a tuple"),
        ({"y": np.zeros((3, 2))}, r"state: expected means \(3, 3\), got \(2, 3\)"),
        ({"m0": np.zeros((2, 3))}, "m0: not a parameter"),
        ({"R": np.eye(2)}, r"R: expected a value for each frame, with the leading shape \(2,\)"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    cell, y = hs.nn.KalmanCell(random_model()), randn(2, 2)
    with pytest.raises(hs.InputError, match=message):
        cell(**{"y": y, "state": cell(y)[1]} | arguments)
