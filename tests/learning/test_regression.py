import pytest
import torch

from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.learning import regression
from tests.inference.oracle import close, covariance, randn


@pytest.mark.parametrize(("N", "a", "b"), [(0, 2, 2), (2, 1, 0), (130, 3, 7), (5000, 17, 8)])
def test_grouped_moments_are_sums_of_products(instruction_set, backend, N, a, b):
    z, groups = randn(N, 1 + a + b), torch.randint(-1, 3, (N,))
    z[:, 0], z[groups < 0] = 1, torch.nan
    origin = randn(a + b)
    left, right = (z[:, 1:] + origin).split([a, b], 1)
    runs = (each.unflatten(0, (2, N // 2)) for each in (left, right, groups))
    actual = regression.grouped_moments(*runs, 4, origin, backend)
    close(actual, torch.stack([z[groups == k].T @ z[groups == k] for k in range(4)]))


def test_densities_are_gaussian_and_sum_through_their_moments():
    bank = Affine(randn(4, 2, 3), randn(4, 2), covariance(4, size=2))
    z, weights = randn(50, 5), randn(50, 4).softmax(1)
    means = torch.einsum("kij,nj->nki", bank.matrix, z[:, :3]) + bank.offset
    expected = torch.distributions.MultivariateNormal(means, bank.noise).log_prob(z[:, None, 3:])
    close(regression.log_densities(bank, z), expected)
    total = regression.expected_log_density(bank, regression.moments(z, weights))
    close(total, (weights * expected).sum(0))
