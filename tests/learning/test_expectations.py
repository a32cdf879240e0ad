"""`fit_linear` far from zero, near its floor, and with parameters that are known for each frame."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pykalman.datasets import load_robot

import hybrid_ssm as hs
from tests.inference.oracle import RANKS, agree, close, eye, mapped, random_model, with_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("frozen", ["", "H d", "F u H", "u d", "d m0 P0"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_data_far_from_zero_give_the_fit_of_the_centred_data(frozen, gaps):
    truth, start, frozen = random_model(2, 2), random_model(2, 2), frozen.split()
    y = with_gaps(hs.sample(truth, 40, 10).observations, gaps)
    near = hs.fit_linear(start, y, frozen=frozen, iterations=5)
    far = hs.fit_linear(replace(start, d=start.d + 1e8), y + 1e8, frozen=frozen, iterations=5)
    close(far.log_likelihoods, near.log_likelihoods, 1e-6)
    agree(replace(far.model, d=far.model.d - 1e8), near.model, 1e-5)


@pytest.mark.parametrize("frozen", ["F u H d", "H d", "u H d"])
def test_so_do_states_far_from_zero(frozen):
    truth = hs.LinearGaussian(eye(2), 0.5 * eye(2), eye(2), 2 * eye(2), [0, 0], eye(2))
    y, start = hs.sample(truth, 200, 4).observations, replace(truth, Q=eye(2), R=eye(2))
    fits = []
    # With u frozen the fit depends on the offset, but less and less as that grows.
    for offset in torch.tensor([[1e5, 3e5], [1e8, 3e8]]).double():
        moved = replace(start, m0=offset)
        fits.append(hs.fit_linear(moved, y + offset, frozen=frozen.split(), iterations=20).model)
    for name in "FQR":
        close(getattr(fits[1], name), getattr(fits[0], name), 1e-3)
    close(fits[1].R, truth.R, 0.3)


def test_a_floor_that_binds_is_reported_and_a_lower_one_mends_it():
    truth = hs.LinearGaussian(F=1, u=100, Q=0.01, H=1, R=0.04, m0=0, P0=1)
    y, start = hs.sample(truth, 3000).observations, replace(truth, Q=1, R=1)
    options = {"frozen": ["F", "u", "H", "d", "m0", "P0"], "iterations": 40}
    with pytest.warns(UserWarning) as caught:
        hs.fit_linear(start, y, **options)
    assert "Q, R: the data ask for less noise than the floor" in str(caught[-1].message)
    fitted = hs.fit_linear(start, y, floor=1e-14, **options).model
    close(torch.cat([fitted.Q, fitted.R]), [[0.01], [0.04]], 0.004)


def test_a_start_that_em_cannot_leave_is_reported():
    stuck = hs.LinearGaussian(F=0.5, Q=0, H=1, R=1, m0=1, P0=0)
    with pytest.warns(UserWarning, match="learned nothing"):
        hs.fit_linear(stuck, torch.randn(50), frozen=["H", "d", "R"], iterations=3)


def test_the_robot_with_known_controls_gives_pykalmans_likelihoods():
    robot = load_robot()
    model = hs.LinearGaussian(
        F=robot.transition_matrix,
        u=np.pad(robot.transition_offsets, ((1, 0), (0, 0))),
        Q=robot.initial_transition_covariance,
        H=robot.observation_matrix,
        d=robot.observation_offset,
        R=robot.initial_observation_covariance,
        m0=robot.initial_state_mean,
        P0=robot.initial_state_covariance,
    )
    fit = hs.fit_linear(
        model, robot.observations, frozen=["F", "u", "H", "d", "m0", "P0"], iterations=5
    )
    close(fit.log_likelihoods, [-3373.01, -3289.98, -3261.08, -3249.67, -3244.06], 2e-6)
    assert torch.equal(fit.model.u, model.u)


@pytest.mark.parametrize("known", ["u", "F", "H", "d m0", "F u H d", "H d R", "F u Q m0 P0"])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_with_known_parameters_a_step_follows_the_likelihoods_gradient(known, gaps):
    # Fisher's identity: the surrogate that EM maximises has the likelihood's gradient. So the
    # offset's step is the noise times the gradient, over the count, and the noise's is alike.
    known, lengths, varied = known.split(), [9, 4, 7], random_model(2, 3, (3, 9))
    model = replace(random_model(2, 3), **{name: getattr(varied, name) for name in known})
    y = with_gaps(hs.sample(model, 9, 3).observations, gaps)
    p = mapped(model, lambda _, value: value.clone().requires_grad_())
    hs.kalman_filter(p, y, lengths).log_likelihood.sum().backward()
    seen = sum(int((~y[b, :T].isnan().all(1)).sum()) for b, T in enumerate(lengths))
    for offset, noise, count in [("u", "Q", 17), ("d", "R", seen), ("m0", "P0", 3)]:
        C = getattr(model, noise)
        for name in {offset, noise} - {*known} if noise not in known else ():
            rest = [other for other in RANKS if other != name]
            fitted = hs.fit_linear(model, y, lengths, frozen=rest, iterations=1).model
            slope = getattr(p, name).grad
            change = C @ (slope + slope.T) @ C if name == noise else C @ slope
            close(getattr(fitted, name) - getattr(model, name), change / count)


def test_a_matrix_is_learned_beside_known_controls():
    truth = replace(random_model(2, 2), H=eye(2), R=0.1 * eye(2), u=3 * torch.randn(20, 50, 2))
    y, start = hs.sample(truth, 50, 20).observations, replace(truth, F=0 * eye(2), Q=eye(2))
    close(hs.fit_linear(start, y, frozen=["u", "H", "d"], iterations=20).model.F, truth.F, 0.03)


@pytest.mark.parametrize(
    ("name", "frozen", "message"),
    [("u", [], "u: changes from frame to frame"), ("R", ["R", "d"], "R: .*so freeze H too")],
)
def test_what_varies_must_be_frozen(name, frozen, message):
    model = replace(random_model(), **{name: getattr(random_model(leading=(2, 5)), name)})
    with pytest.raises(hs.InputError, match=message):
        hs.fit_linear(model, torch.randn(2, 5, 2), frozen=frozen)


def test_any_form_of_one_run_gives_the_same_fit_which_shares_nothing():
    model, frozen = random_model(1, 1), ["H", "P0"]
    x, y, _ = hs.sample(model, 30)
    y = y.bfloat16()
    y[0, 4] = torch.nan
    options = {"frozen": frozen, "iterations": 1}
    expected = hs.fit_linear(model, y.double(), states=x, **options).model
    masked = np.ma.masked_equal(y.double().nan_to_num(9).numpy(), 9)
    for form, states in [(y, x), (y[0], x[0]), (y[0, :, 0], x[0, :, 0]), (list(masked), x)]:
        agree(hs.fit_linear(model, form, states=states, **options).model, expected)
    assert expected.H.data_ptr() != model.H.data_ptr()
    with pytest.raises(hs.InputError, match="y: expected some values"):
        hs.fit_linear(model, y * torch.nan)
