from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hybrid_ssm as hs
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import root
from tests.inference.linear.test_kalman import tracker
from tests.inference.oracle import close, eye, randn


@given(n=st.integers(1, 7), rank=st.integers(0, 7), decades=st.integers(0, 8))
def test_a_root_squares_to_its_covariance_at_any_rank(n, rank, decades):
    scale = torch.logspace(0, decades, n, dtype=torch.float64)[:, None]
    factor = randn(3, n, rank)
    L = root(scale * factor @ factor.mT * scale.T) / scale
    assert not L.triu(1).any()
    close(L @ L.mT, factor @ factor.mT, 1e-7)


def test_two_channels_too_alike_for_the_covariance_form(backend):
    gap = Fraction(1, 2**30)
    H = np.array([[1, 1], [1, 1 + gap]])
    (a, b), (_, c) = H.T @ H / gap**2 + np.eye(2, dtype=int)
    exact = (np.array([[c, -b], [-b, a]]) / (a * c - b * b)).astype(float)
    model = hs.LinearGaussian(
        eye(2), eye(2), H.astype(float), float(gap**2) * eye(2), [0, 0], eye(2)
    )
    close(hs.kalman_filter(model, np.zeros((1, 1, 2)), backend=backend).covs[0, 0], exact, 1e-6)


def test_roots_hold_up_in_float32_arithmetic(monkeypatch):
    model, y = tracker([1, 1e3, 1e-3]), torch.zeros(3, 100, 1)
    exact = hs.kalman_smoother(model, y.double(), square_root=True)
    # Off the CPU, float32 data is computed in float32.
    monkeypatch.setattr(Frames, "precision", torch.float32)
    close(
        hs.kalman_smoother(model, y, square_root=True, backend="torch").variances / exact.variances,
        1,
        1e-4,
    )


def test_a_singular_root_refuses_its_gradient():
    F = eye(2).requires_grad_()
    model = hs.LinearGaussian(F, torch.ones(2, 2), eye(2), eye(2), [1, 0], 0 * eye(2))
    hs.kalman_smoother(model, randn(1, 3, 2)).log_likelihood.backward()
    assert F.grad.isfinite().all()
    posterior = hs.kalman_smoother(model, randn(1, 3, 2), square_root=True, backend="torch")
    with pytest.raises(hs.NumericalError, match="no gradient: pass square_root=False"):
        posterior.log_likelihood.backward()


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("place", range(4))
def test_a_variance_that_is_only_rounding_error_spoils_no_other(place, backend):
    """As in the state that a filter leaves of what it has observed without noise."""
    rest = torch.tensor([[2.0, 1, 3], [1, 1, 2], [3, 2, 5]], dtype=torch.float64)
    P0 = torch.block_diag(1e-31 * eye(1), rest)
    P0[0, 1:] = P0[1:, 0] = torch.tensor([3e-16, -4e-16, 2e-16])
    P0 = P0.roll((place, place), (0, 1))
    model = hs.LinearGaussian(eye(4), eye(4), eye(4), eye(4), [0] * 4, P0)
    unseen = torch.full((1, 4), torch.nan, dtype=torch.float64)
    close(hs.kalman_filter(model, unseen, square_root=True, backend=backend).covs[0], P0)
