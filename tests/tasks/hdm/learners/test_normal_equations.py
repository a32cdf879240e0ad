import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from hybrid_ssm.tasks.hdm.jacobian import Prior, flatten, unflatten
from hybrid_ssm.tasks.hdm.learners.normal_equations import assemble, damped_step, normal_equations
from tests.tasks.hdm.cases import generate, random_case


@pytest.mark.parametrize("hidden", [0, 3])
def test_the_normal_equations_are_those_of_autograd(backend, hidden):
    model, frames, phones = random_case(hidden=hidden)
    seen = frames.valid[..., None] & ~frames.values.isnan()
    scale = model.R[model.network_of[phones]].rsqrt()

    def whitened(theta):
        outputs = torch.stack([generate(unflatten(model, theta), row) for row in phones])
        return (outputs * scale)[seen]

    J = jacobian(whitened, flatten(model), vectorize=True)
    residual = (frames.values * scale)[seen] - whitened(flatten(model))
    found = assemble(model, *normal_equations(model, frames, phones, backend=backend))
    assert_close(found, (J.T @ J, J.T @ residual))


@given(seed=st.integers(0, 99), n=st.integers(1, 4), m=st.integers(1, 6), J=st.integers(0, 5))
def test_the_back_ends_agree_on_each_part(seed, n, m, J):
    model, frames, phones = random_case(seed, n, m, J)
    for part in ({}, {"weights": False}, {"states": torch.randn(*phones.shape, n).double()}):
        ours = normal_equations(model, frames, phones, **part, backend="native")
        assert_close(ours, normal_equations(model, frames, phones, **part, backend="torch"))


def test_every_build_agrees_with_torch(instruction_set):
    case = random_case(n=3, m=5, hidden=4)
    assert_close(*(normal_equations(*case, backend=b) for b in ("native", "torch")))


def test_an_undamped_step_solves_a_linear_problem_and_keeps_its_promise():
    J, y, start = torch.randn(9, 4).double(), torch.randn(9).double(), torch.randn(4).double()
    prior = Prior(torch.randn(4).double(), torch.tensor([0.5, 0, 2, 30]).double())

    def cost(theta):
        return ((y - J @ theta).square().sum() + prior.distance(theta).square().sum()) / 2

    for damping in (5.0, 0.0):
        step, promise = damped_step(J.T @ J, J.T @ (y - J @ start), start, prior, damping)
        assert step[1] == 0
        assert_close(promise, cost(start) - cost(start + step))
    free = [0, 2, 3]
    slope = J.T @ (J @ (start + step) - y) + prior.distance(start + step) / prior.spread
    assert slope[free].abs().max() < 1e-10
