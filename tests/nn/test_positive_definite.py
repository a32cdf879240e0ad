from dataclasses import replace

import pytest
import torch
from torch.nn.utils.parametrize import register_parametrization

import hybrid_ssm as hs
from tests.inference.oracle import close, covariance, eye, randn, random_model


def test_it_keeps_its_start_in_any_units():
    units = torch.tensor([1e-6, 1, 1e6], dtype=torch.float64)
    C, form = covariance(4, size=3) * units.outer(units), hs.nn.PositiveDefinite()
    close(form(form.right_inverse(C)) / C, 1)


def test_any_values_give_a_covariance():
    C = hs.nn.PositiveDefinite()(3 * randn(50, 4, 4))
    assert torch.equal(C, C.mT) and not torch.linalg.cholesky_ex(C).info.any()


def test_a_cell_learns_its_noise():
    truth = random_model()
    y = hs.sample(truth, 4, 2000).observations
    cell = hs.nn.KalmanCell(replace(truth, R=torch.nn.Parameter(10 * eye(2))))
    register_parametrization(cell, "R", hs.nn.PositiveDefinite())
    optimiser = torch.optim.LBFGS(cell.parameters(), max_iter=15, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -cell(y)[0].log_likelihood.mean()
        value.backward()
        return value

    optimiser.step(loss)
    close(cell.R, truth.R, 0.15)


@pytest.mark.parametrize(
    ("start", "cause"),
    [(torch.ones(2, 2), "singular"), (-eye(2), "eigenvalue -1"), (torch.ones(3), "square")],
)
def test_a_bad_start_is_named(start, cause):
    with pytest.raises(hs.InputError, match=f"PositiveDefinite: .*{cause}"):
        hs.nn.PositiveDefinite().right_inverse(start)
