import numpy as np
import pytest
import torch
from filterpy.kalman import JulierSigmaPoints, unscented_transform
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import (
    Components,
    filter_bank,
    noisy_components,
)
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

METHODS = ["kalman", "steady", "iterated", "unscented"]


def problem(K=3, order=1, T=6, n=3, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def cov(*leading):
        root = normal(*leading, n, 2 * n)
        return root @ root.mT / (4 * n)

    lags = 0.8 * normal(K, order, n).tanh() / max(1, order)
    components = Components(normal(K, n), cov(K), lags, normal(K, n), cov(K))
    observation = LogAddObservation(normal(n, n + 2) / 2, normal(n + 2).abs())
    return components, observation, Gaussian(normal(n), cov()), normal(T, n)


def joint_speech(components, k, T):
    """The mean and covariance of all T frames, by unrolling the autoregression."""
    mean, cov, lags, drive, innovation = (part[k] for part in components)
    n, first = len(mean), max(1, len(lags))
    system = torch.eye((first + T - 1) * n).double()
    for t in range(first, first + T - 1):
        for lag, weights in enumerate(lags, 1):
            system[t * n : t * n + n, (t - lag) * n : (t - lag + 1) * n] = -weights.diag()
    response = system.inverse()[(first - 1) * n :]
    shocks = torch.block_diag(*[cov] * first, *[innovation] * (T - 1))
    return response @ torch.cat([mean] * first + [drive] * (T - 1)), response @ shocks @ response.T


@pytest.mark.parametrize("order", [0, 1, 2, 4])
def test_equals_one_dense_gaussian(backend, order):
    components, observation, noise, y = given_ = problem(order=order)
    smoothed = filter_bank(*given_, smoothed=True, backend=backend)
    filtered = filter_bank(*given_, backend=backend)
    for k, centre in enumerate(components.mean):
        F, d, R = observation.linearise(centre, noise.mean, noise)
        for T, estimates, frames in ((6, smoothed, slice(6)), (3, filtered, slice(2, 3))):
            mean, cov = joint_speech(components, k, T)
            H = torch.block_diag(*[F] * T)
            S = H @ cov @ H.T + torch.block_diag(*[R] * T)
            e = (y[:T] - d).flatten() - H @ mean
            expected = (mean + cov @ H.T @ torch.linalg.solve(S, e)).view(T, -1)
            torch.testing.assert_close(estimates.means[frames, :, k], expected[frames])
            total = estimates.log_densities[:T, k].sum()
            assert total == pytest.approx(multivariate_normal(cov=S).logpdf(e))


def test_the_unscented_step_is_that_of_filterpy(backend):
    components, observation, noise, y = given_ = problem(K=1, T=1)
    mean, points = components.mean[0], JulierSigmaPoints(6, kappa=0)
    both = torch.cat([mean, noise.mean]), torch.block_diag(components.cov[0], noise.cov)
    sigmas = torch.from_numpy(points.sigma_points(*(part.numpy() for part in both)))
    outputs = torch.cat([sigmas[:, :3], observation(*sigmas.chunk(2, 1))], 1).numpy()
    m, P = unscented_transform(outputs, points.Wm, points.Wc)
    S = P[3:, 3:] + observation.expand(mean, noise.mean)[1].numpy()
    expected = m[:3] + P[:3, 3:] @ np.linalg.solve(S, y[0].numpy() - m[3:])
    found = filter_bank(*given_, "unscented", backend=backend)
    np.testing.assert_allclose(found.means[0, :, 0], expected)


def test_linearising_again_finds_speech_far_from_its_mean(backend):
    one = torch.ones(1, 1, 1).double()
    components = Components(0 * one[0], 25 * one, one[:, :0], 0 * one[0], 25 * one)
    observation = LogAddObservation(one[0], 0 * one[0, 0])
    noise = Gaussian(0 * one[0, 0], 0.01 * one[0])
    y = observation(3 * one[0], noise.mean)
    once, twice = (
        abs(filter_bank(components, observation, noise, y, method, backend=backend).means - 3)
        for method in ("kalman", "iterated")
    )
    assert twice < 0.1 < 1 < once


def test_steady_gains_change_next_to_nothing(backend):
    exact, steady = (filter_bank(*problem(T=60), m, True, backend=backend) for m in METHODS[:2])
    torch.testing.assert_close(steady, exact, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [0, 2])
def test_every_build_agrees_with_torch(instruction_set, method, order):
    arguments = *problem(K=9, order=order, T=36), method, True, torch.rand(36, 9) < 0.3
    expected = filter_bank(*arguments, backend="torch")
    torch.testing.assert_close(filter_bank(*arguments, backend="native"), expected)


@given(
    st.tuples(*(st.integers(*ends) for ends in [(1, 17), (0, 4), (1, 4), (1, 5), (0, 99)])),
    st.sampled_from(METHODS),
    st.booleans(),
)
def test_the_back_ends_agree_at_any_size(sizes, method, smoothed):
    arguments = *problem(*sizes), method, smoothed
    torch.testing.assert_close(*(filter_bank(*arguments, backend=b) for b in ("native", "torch")))


def test_noisy_components_give_the_densities_of_order_zero(backend):
    components, observation, noise, y = given_ = problem(K=9, order=0, T=1)
    F, means, precisions, log_scales = noisy_components(
        Gaussian(*components[:2]), observation, noise, backend
    )
    torch.testing.assert_close(F, observation.linearise(components.mean, noise.mean, noise).matrix)
    torch.testing.assert_close(log_scales, -precisions.logdet() / 2)
    found = torch.distributions.MultivariateNormal(means, precisions.inverse()).log_prob(y)
    torch.testing.assert_close(found, filter_bank(*given_).log_densities[0])


def test_a_singular_model_is_an_error(backend):
    components, observation, noise, y = problem()
    observation.phase.zero_()
    components, noise = (
        components._replace(cov=0 * components.cov),
        noise._replace(cov=0 * noise.cov),
    )
    with pytest.raises(NumericalError, match=r"frame 0: .* singular"):
        filter_bank(components, observation, noise, y, backend=backend)
