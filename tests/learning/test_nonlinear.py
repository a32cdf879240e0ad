import math
from copy import deepcopy
from dataclasses import replace

import pytest
import torch
from torch import nn

import hybrid_ssm as hs
from benchmarks.learners.ekf import network
from tests.inference.oracle import close, eye, randn, random_model, with_gaps

PRIOR = ["m0", "P0"]


def layer(matrix, offset):
    module = nn.Linear(*matrix.shape[::-1]).double()
    module.load_state_dict({"weight": matrix, "bias": offset})
    return module


def as_modules(model):
    f, h = layer(model.F, model.u), layer(model.H, model.d)
    return hs.NonlinearGaussian(f, model.Q, h, model.R, model.m0, model.P0)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_the_weights_gradient_is_the_likelihoods_and_the_noises_are_fit_linears(gaps):
    # Fisher's identity, which is exact where the modules are linear.
    linear, y, lengths = random_model(2, 3), with_gaps(randn(3, 9, 3), gaps), [9, 1, 6]
    sums = hs.expect_nonlinear(model := as_modules(linear), y, lengths)
    weights = [*model.f.parameters(), *model.h.parameters()]
    f, h = {"F": weights[0], "u": weights[1]}, {"H": weights[2], "d": weights[3]}
    total = hs.kalman_filter(replace(linear, **f, **h), y, lengths).log_likelihood.sum()
    slopes = torch.cat([each.flatten() for each in torch.autograd.grad(total, weights)])
    close(sums["f_gradient"] + sums["h_gradient"], slopes, 1e-7)
    ours = hs.maximise_nonlinear(model, sums, frozen=["f", "h"])
    theirs = hs.fit_linear(linear, y, lengths, iterations=1, frozen=["F", "u", "H", "d"]).model
    for name in ("Q", "R", "m0", "P0"):
        close(getattr(ours, name), getattr(theirs, name), 1e-7)
    assert torch.equal(model.f.weight, linear.F)


def test_a_matrix_is_learned_beside_a_function_and_known_controls():
    linear, y = replace(random_model(2, 3), u=randn(2, 9, 2)), randn(2, 9, 3)
    start = replace(hs.NonlinearGaussian.of(linear), h=lambda x: x @ linear.H.T)
    ours = hs.fit_nonlinear(start, y, iterations=3).model
    theirs = hs.fit_linear(linear, y, iterations=3, frozen=["u", "H", "d"]).model
    close(ours.f, theirs.F, 1e-7)
    close(ours.R, theirs.R, 1e-7)


def test_the_noise_holds_the_bend_of_the_function():
    # With R so large the state keeps its prior, N(1, 4), whose cubature points are -1 and 3.
    model = hs.NonlinearGaussian(1, 1, lambda x: x**2, 1e12, [1], 4)
    fitted = hs.maximise_nonlinear(model, hs.expect_nonlinear(model, [[2.0]]), floor=0)
    close(fitted.R, [[((2 - 1) ** 2 + (2 - 9) ** 2) / 2]], 1e-6)


def test_batches_add_up():
    model, y = (
        hs.NonlinearGaussian(
            0.9 * eye(2), eye(2), network(2, 4, 3).double(), eye(3), [0, 1], eye(2)
        ),
        randn(4, 8, 3),
    )
    parts = [hs.expect_nonlinear(model, each) for each in (y[:3], y[3])]
    whole = hs.fit_nonlinear(model, y, iterations=1).model
    summed = hs.maximise_nonlinear(model, {k: parts[0][k] + parts[1][k] for k in parts[0]})
    close(summed.f, whole.f)
    close(summed.h[0].weight, whole.h[0].weight)


def test_neural_dynamics_are_recovered_and_the_start_is_left_alone():
    truth = hs.NonlinearGaussian(lambda x: 1.5 * x.cos(), 0.2, 1, 0.1, 0, 2)
    y, start = hs.sample(truth, 12, 400).observations, replace(truth, f=network(1, 6, 1), Q=1, R=1)
    first, x = deepcopy(start.f.state_dict()), torch.linspace(-2, 2, 21)[:, None]
    fit = hs.fit_nonlinear(start, with_gaps(y, 0.05), frozen=["h", "d", *PRIOR])
    errors = [(model.f(x) - truth.f(x)).abs().mean() for model in (fit.model, start)]
    assert fit.converged and errors[0] < 0.1 < 0.5 < errors[1]
    close(torch.cat([fit.model.Q, fit.model.R]), [[0.2], [0.1]], 0.04)
    torch.testing.assert_close(start.f.state_dict(), first, rtol=0, atol=0)


def test_a_compass_bias_is_learned_across_the_cut_for_each_input():
    class Compass(nn.Module):
        def __init__(self, biases):
            super().__init__()
            self.biases = nn.Parameter(torch.tensor(biases))

        def forward(self, x, which):
            return x + self.biases[which, None]

    which = torch.randint(2, (100, 5))
    truth = hs.NonlinearGaussian(
        0, 0.01, Compass([3.1, 2.0]), 0.01, 0, 0.01, h_inputs=which, angles=[0]
    )
    y = (hs.sample(truth, 5, 100).observations.detach() + math.pi) % math.tau - math.pi
    start = replace(truth, h=Compass([2.5, 2.5]), R=1)
    fitted = hs.fit_nonlinear(start, y, frozen=["f", "u", "Q", *PRIOR]).model
    close(fitted.h.biases, [3.1, 2], 0.02)
    close(fitted.R, [[0.01]], 0.003)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"h": nn.Linear(3, 2).forward}, {}, "uses weights that it does not hold"),
        ({}, {"frozen": ["H"]}, "frozen: 'H' is unknown; choose from f, u"),
        ({"R": eye(2).expand(4, 2, 2)}, {}, "R: expected one matrix for EM"),
    ],
)
def test_bad_arguments_are_named(change, options, message):
    with pytest.raises(hs.InputError, match=message):
        hs.fit_nonlinear(replace(as_modules(random_model()), **change), randn(4, 5, 2), **options)


@pytest.mark.parametrize("matrix", [False, True])
def test_a_heading_that_wraps_gives_the_noises_of_one_that_does_not(matrix):
    truth = hs.LinearGaussian(F=1, u=0.5, Q=0.01, H=1, R=0.02, m0=0, P0=0.1)
    y, frozen = hs.sample(truth, 40, 5).observations.double(), ["u", "d", *PRIOR]

    def wrap(x):
        return (x + math.pi) % math.tau - math.pi

    start = hs.NonlinearGaussian(
        lambda x: wrap(x + 0.5), 0.1, 1, 0.1, 0, 0.1, angles=[0], state_angles=[0]
    )
    start = replace(start, f=1, u=0.5) if matrix else start
    ours = hs.fit_nonlinear(start, wrap(y), iterations=3, frozen=["f", "h", *frozen]).model
    plain = replace(truth, Q=0.1, R=0.1)
    theirs = hs.fit_linear(plain, y, iterations=3, frozen=["F", "H", *frozen]).model
    close(torch.cat([ours.Q, ours.R]), torch.cat([theirs.Q, theirs.R]), 1e-6)
