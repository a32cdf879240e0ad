from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import hybrid_ssm as hs
from tests.inference.nonlinear.problems import pendulum, radar
from tests.inference.oracle import agree, close, eye, randn, row


def bent(slope=0.9, scale=1.0):
    def f(x):
        return slope * x + 0.3 * x.sin()

    return hs.NonlinearGaussian(f, 0.1, lambda x: scale * x + 0.2 * x**3, 0.05, 0.5, 0.4)


def residuals(model, y, path):
    """Of a model with one state and one channel; their squares add up to the path's cost."""
    x = torch.as_tensor(path).reshape(-1, 1)
    parts = (x[:1] - model.m0, x[1:] - model.f(x[:-1]), y.reshape(-1, 1) - model.h(x))
    noises = (model.P0, model.Q, model.R)
    return torch.cat([part / noise.sqrt() for part, noise in zip(parts, noises, strict=True)])[:, 0]


def test_it_converges_on_the_most_probable_path(backend):
    model = bent()
    states, y, _ = hs.sample(model, 12)
    best = least_squares(
        lambda x: residuals(model, y, x),
        states.ravel(),
        "3-point",
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    )
    assert np.abs(hs.extended_smoother(model, y).means.ravel().numpy() - best.x).max() > 0.01
    posterior = hs.extended_smoother(model, y, iterations=12, backend=backend)
    close(posterior.means.ravel(), best.x, 1e-6)
    close(posterior.variances.ravel(), np.linalg.inv(best.jac.T @ best.jac).diagonal(), 1e-6)


def test_no_iteration_raises_the_cost():
    # Undamped, Newton's method on an arctangent diverges from here.
    model, y = (
        hs.NonlinearGaussian(lambda x: x, 1, torch.atan, 1e-3, 4, 100),
        torch.zeros(3).double(),
    )
    paths = [hs.extended_smoother(model, y, iterations=count).means for count in (1, 2, 3, 4, 20)]
    costs = torch.stack([residuals(model, y, path).square().sum() for path in paths])
    assert costs.diff().max() < 0.01 and paths[-1].abs().max() < 1e-3


def phase():
    def h(x):
        return torch.cat([x.sin(), x.cos()], -1)

    return hs.NonlinearGaussian(1, 0.05, h, 0.05 * eye(2), 0, 0.1)


@pytest.mark.parametrize("make", [radar, pendulum, phase])
def test_it_keeps_the_tracks_that_the_plain_smoother_keeps(make):
    model = make()
    states, y, _ = hs.sample(model, 150, 4)
    plain, iterated = (
        (hs.extended_smoother(model, y, iterations=count).means - states).square().mean().sqrt()
        for count in (0, 3)
    )
    assert iterated < 1.02 * plain


def test_the_calls_of_a_network_do_not_grow_with_the_frames():
    h = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 4))
    model = hs.NonlinearGaussian(0.9 * eye(2), 0.1 * eye(2), h, 0.01 * eye(4), [0, 0], eye(2))
    y, calls = hs.sample(replace(model, h=h.requires_grad_(False)), 1000).observations, []
    h.register_forward_hook(lambda *_: calls.append(1))
    hs.extended_smoother(model, y, iterations=3, backend="native")
    assert len(calls) < 25


def test_a_large_batch_gets_the_results_and_gradients_of_its_sequences():
    h = torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.Tanh(), torch.nn.Linear(5, 3)).double()
    model = hs.NonlinearGaussian(0.9 * eye(2), 0.1 * eye(2), h, 0.1 * eye(3), randn(2), eye(2))
    y = randn(1, 40, 3) / 3

    def run(copies):
        means = hs.extended_smoother(model, y.repeat(copies, 1, 1), iterations=2).means
        return means[-1], *torch.autograd.grad(means.square().mean(), [*h.parameters()])

    for alone, together in zip(run(1), run(30), strict=True):
        close(together, alone)


def test_padding_and_other_sequences_change_nothing():
    model, lengths = bent(), [9, 1, 4]
    y = hs.sample(model, 9, 3).observations
    y[0, 3], y[2, 4:] = torch.nan, 1e30
    together = hs.extended_smoother(model, y, lengths, iterations=15, lag_one=True)
    for b, length in enumerate(lengths):
        alone = hs.extended_smoother(model, y[b, :length], iterations=15, lag_one=True)
        agree(row(together, b, length), alone, 1e-8)
        assert not together.means[b, length:].any()


def test_gradcheck():
    y = hs.sample(bent(), 3).observations

    def outputs(slope, scale):
        posterior = hs.extended_smoother(bent(slope, scale), y, iterations=8)
        return posterior.means, posterior.covs, posterior.log_likelihood

    leaves = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.9, 1.0)]
    assert torch.autograd.gradcheck(outputs, leaves, fast_mode=True)


def test_a_function_that_breaks_down_is_named():
    inputs = torch.ones(2, 6)
    inputs[1, 3] = -1
    model = hs.NonlinearGaussian(1, 1, lambda x, a: x * a.sqrt()[:, None], 1, 0, 1, h_inputs=inputs)
    with pytest.raises(hs.NumericalError, match="sequence 1, frame 3: h or its Jacobian"):
        hs.extended_smoother(model, randn(2, 6, 1), iterations=2)
