import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

from hybrid_ssm.tasks.inversion.hybrid.loss import beta_nll


@pytest.mark.parametrize("weight", [1, 0.2])
def test_the_means_learn_as_under_a_dense_gaussian_with_a_shared_offset(weight):
    means, positions = torch.randn(2, 1, 7, 1, dtype=torch.float64).unbind()
    positions[0, 2] = math.nan
    known, variance = ~positions.isnan(), 0.3
    loss = beta_nll(means.requires_grad_(), torch.full_like(means, variance), positions, weight)
    assert loss[0, 2] == 0

    # With covariance v I + s 1 1', the mean of n errors weighs v / (v + n s).
    shared = variance * (1 / weight - 1) / 6
    dense = MultivariateNormal(means[known], variance * torch.eye(6).double() + shared)
    expected = -dense.log_prob(positions[known]) * variance**0.5
    torch.testing.assert_close(*(torch.autograd.grad(v, means) for v in (loss.sum(), expected)))


def test_the_variances_learn_from_the_whole_error():
    positions, variances = 3 + torch.randn(2, 5, 3), torch.rand(2, 5, 3).add(0.1).requires_grad_()
    loss = beta_nll(torch.zeros(2, 5, 3), variances, positions, 0.2)
    expected = -Normal(0, variances.sqrt()).log_prob(positions) * variances.detach().sqrt()
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), variances) for v in (loss, expected)))
