import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import hybrid_ssm as hs
from tests.inference.oracle import (
    agree,
    all_paths,
    along,
    close,
    eye,
    mapped,
    randn,
    random_model,
    random_switching,
    row,
    with_gaps,
)

FUNCTIONS = [hs.imm_filter, hs.imm_smoother, hs.gpb2_filter, hs.gpb2_smoother]
every_function = pytest.mark.parametrize("function", FUNCTIONS)


def kalman_twin(function):
    return hs.kalman_smoother if "smoother" in function.__name__ else hs.kalman_filter


def test_the_imm_filter_matches_filterpy(backend):
    model, y = random_switching(), randn(25, 2)
    bank = replace(model.modes, u=None, d=None)
    filters = [KalmanFilter(3, 2) for _ in range(3)]
    for k, each in enumerate(filters):
        each.F, each.Q, each.H, each.R, each.x, each.P = (
            getattr(bank, name)[k].numpy().copy() for name in ("F", "Q", "H", "R", "m0", "P0")
        )
    peer = IMMEstimator(filters, model.initial.numpy(), model.transition.numpy())
    # filterpy predicts before its first update, as we do after a frame in which nothing is seen.
    late = torch.cat([torch.full((1, 2), torch.nan), y])
    ours = hs.imm_filter(replace(model, modes=bank), late[None], backend=backend)
    for t, frame in enumerate(y.numpy(), 1):
        peer.predict()
        peer.update(frame)
        close(ours.means[0, t], peer.x)
        close(ours.covs[0, t], peer.P)
        close(ours.mode_probs[0, t], peer.mu)


@every_function
@pytest.mark.parametrize("leading", [(), (3, 12)], ids=["shared", "frames"])
@pytest.mark.parametrize("prune", [0, 1e-3])
def test_the_back_ends_agree(instruction_set, function, leading, prune):
    model, y = random_switching(11, 5, 4, leading), with_gaps(randn(3, 12, 4))
    options = {"lengths": [12, 1, 7], "log_weights": randn(3, 12, 11), "prune": prune}
    expected = function(model, y, backend="torch", **options)
    actual = function(model, y, backend="native", **options)
    agree(actual, expected)
    close(actual.final.log_probs.exp(), expected.final.log_probs.exp())


@every_function
def test_one_mode_is_the_kalman_filter(function, backend):
    model, y = random_model(), randn(2, 9, 2)
    actual = function(hs.Switching(model, [[1]], [1]), y, backend=backend)
    agree(actual, kalman_twin(function)(model, y))


@every_function
@pytest.mark.parametrize("forced_by", ["transition", "log_weights"])
def test_a_forced_path_is_the_kalman_filter(function, backend, forced_by):
    model, y, path = random_switching(), randn(1, 8, 2), torch.arange(8) % 3
    expected = kalman_twin(function)(along(model.modes, path), y)
    if forced_by == "transition":
        cycle = hs.Switching(model.modes, eye(3).roll(1, 1), [1, 0, 0])
        actual = function(cycle, y, backend=backend)
    else:
        actual = function(model, y, log_weights=eye(3)[path].log()[None], backend=backend)
        chain = model.initial[0] * model.transition[path[:-1], path[1:]].prod()
        expected.log_likelihood = expected.log_likelihood + chain.log()
    agree(actual, expected)
    close(actual.mode_probs[0], eye(3)[path])


def test_gpb2_is_exact_for_two_frames(backend):
    model, y = random_switching(2), randn(2, 2)
    actual, exact = hs.gpb2_filter(model, y[None], backend=backend), all_paths(model, y)
    close(actual.log_likelihood[0], exact.log_likelihood)
    for name in ("means", "covs", "mode_probs"):
        close(getattr(actual, name)[0, 1], getattr(exact, name)[1])


@pytest.mark.parametrize("frames", [3, 6])
def test_close_to_the_sum_over_all_paths(frames):
    # The smoother can be far off at a frame whose mode only the next state reveals, so this
    # bounds the typical error over several models, not the worst.
    errors = defaultdict(list)
    for _ in range(6):
        model = random_switching(2, 2, 3)
        y = hs.sample(model, frames).observations
        exact = all_paths(model, y[0])
        stds = np.sqrt(exact.covs.diagonal(axis1=1, axis2=2))
        for function, backend in itertools.product(FUNCTIONS, ["torch", "native"]):
            ours = row(function(model, y, backend=backend), 0)
            gaps = {
                k: np.abs(v.numpy() - getattr(exact, k))
                for k, v in vars(ours).items()
                if k in vars(exact)
            }
            errors[function, backend].append(
                [(gaps["means"] / stds).mean(), gaps["mode_probs"].mean(), gaps["log_likelihood"]]
            )
    for (function, _), each in errors.items():
        means, probs, log_likelihood = np.mean(each, 0)
        assert log_likelihood < 0.15
        assert (means < 0.12 and probs < 0.045) if "smoother" in function.__name__ else means > 0.3


@every_function
def test_unreachable_modes_have_no_probability(function, backend):
    K, n, gradient = 5, 35, backend == "torch"
    chain = (eye(K) + eye(K).roll(1, 1)).triu()
    bank = mapped(random_model(n, n, modes=(K,)), lambda _, value: value.requires_grad_(gradient))
    ends = [(chain / chain.sum(1, keepdim=True)), eye(K)[0]]
    model = hs.Switching(bank, *(value.requires_grad_(gradient) for value in ends))
    posterior = function(model, 3 * randn(1, 4, n), backend=backend)
    assert not posterior.mode_probs[0].triu(1).any()
    close(posterior.mode_probs.sum(-1), 1)
    loss = sum(value.square().sum() for value in vars(row(posterior, 0)).values())
    assert loss.isfinite()
    if gradient:
        leaves = [*vars(bank).values(), *ends]
        assert all(each.isfinite().all() for each in torch.autograd.grad(loss, leaves))


@every_function
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_wider_mode_wins_an_outlier(function, backend, dtype):
    identity = eye(39)
    R = torch.stack([identity, 2 * identity])
    bank = hs.LinearGaussian(0 * identity, identity, identity, R, torch.zeros(39), identity)
    y = torch.zeros(1, 5, 39, dtype=dtype)
    y[0, 2] = 100 * 3**0.5
    posterior = function(
        hs.Switching(bank, [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5]), y, backend=backend
    )
    assert posterior.mode_probs[0].argmax(1).tolist() == [0, 0, 1, 0, 0]
    assert posterior.mode_probs[0, 2].tolist() == [0, 1]
    assert -2e5 < posterior.log_likelihood < -1.9e5


@every_function
def test_a_frame_with_no_possible_mode_is_named(function, backend):
    log_weights = torch.zeros(2, 5, 3)
    log_weights[1, 3] = -torch.inf
    with pytest.raises(hs.NumericalError, match="sequence 1, frame 3: no mode is possible"):
        function(random_switching(), randn(2, 5, 2), log_weights=log_weights, backend=backend)


@every_function
def test_a_broken_mode_that_cannot_occur_is_harmless(function, backend):
    model, y = random_switching(2), randn(2, 4, 2)
    model.modes.H[1] = model.modes.R[1] = 0
    actual = function(hs.Switching(model.modes, eye(2), [1, 0]), y, backend=backend)
    agree(actual, kalman_twin(function)(mapped(model.modes, lambda _, value: value[0]), y))


@pytest.mark.parametrize("function", [hs.imm_smoother, hs.gpb2_smoother])
def test_gradcheck(function):
    model, y = random_switching(2, 2, 2), randn(2, 3, 2)
    y[0, 1, 0] = torch.nan

    def outputs(transition, initial, *values):
        bank = hs.LinearGaussian(**dict(zip(vars(model.modes), values, strict=True)))
        result = function(hs.Switching(bank, transition, initial), y, [3, 2])
        return result.means, result.covs, result.mode_probs, result.log_likelihood

    leaves = [model.transition, model.initial, *vars(model.modes).values()]
    leaves = [value.clone().requires_grad_() for value in leaves]
    assert torch.autograd.gradcheck(outputs, leaves, fast_mode=True, atol=1e-7, rtol=1e-5)
