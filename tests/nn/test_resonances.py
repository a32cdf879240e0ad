import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hybrid_ssm as hs
from hybrid_ssm.nn import ResonanceObservation

MEAN = torch.tensor([500.0, 1500, 2500, 80, 120, 160]).double()


@given(seed=st.integers(0, 999), count=st.integers(1, 5), rate=st.sampled_from([8000, 11025]))
def test_the_cepstra_are_those_of_the_all_pole_spectrum(seed, count, rate):
    random = np.random.default_rng(seed)
    f, b = random.uniform(0, rate / 2, count), random.uniform(40, 400, count)
    b *= random.choice([-1, 1], count)
    poles = np.exp(np.pi * (2j * f - b) / rate)
    log_spectrum = -np.log(abs(np.fft.rfft(np.poly([*poles, *poles.conj()]).real, 8192)))
    found = ResonanceObservation(rate, 12)(torch.tensor([*f, *b]))
    np.testing.assert_allclose(found, 2 * np.fft.irfft(log_spectrum)[1:13], atol=1e-6)


@given(seed=st.integers(0, 999))
def test_the_jacobian_is_autograds_and_gives_the_expansion(seed):
    torch.manual_seed(seed)
    h, (x, point) = ResonanceObservation(8000, 9), MEAN + 200 * torch.randn(2, 6).double()
    jacobian = torch.autograd.functional.jacobian(h, point)
    assert_close(h.linearise(point), (h(point), jacobian))
    assert_close(h(x, point), h(point) + jacobian @ (x - point))


def wandering(cepstra, **more):
    """A model that starts far from the resonances, their paths, and their noisy cepstra."""
    h, steps = ResonanceObservation(8000, cepstra), torch.tensor([15.0] * 3 + [3] * 3).double()
    x = MEAN + (steps * torch.randn(5, 30, 6)).cumsum(1) + torch.tensor([100, -150, 150, 0, 0, 0])
    y = h(x) + 0.02 * torch.randn(5, 30, cepstra)
    Q, R = steps.square().diag(), 4e-4 * torch.eye(cepstra).double()
    return hs.NonlinearGaussian(torch.eye(6), Q, h, R, MEAN, 100 * Q, **more), x, y


@pytest.mark.parametrize("cepstra", [4, 12])
@pytest.mark.parametrize("guided", [False, True])
def test_the_back_ends_agree(instruction_set, cepstra, guided):
    guess = (MEAN + 100 * torch.randn(5, 30, 6)) if guided else None
    model, _, y = wandering(cepstra, h_inputs=guess)
    y[torch.rand(y.shape) < 0.1] = torch.nan
    ours, theirs = (
        hs.extended_smoother(model, y, [30, 7, 1, 22, 30], backend=b) for b in ("native", "torch")
    )
    for name in ("means", "covs", "log_likelihood"):
        assert_close(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-6)


def test_the_smoother_finds_the_resonances():
    model, x, y = wandering(12)
    assert (MEAN - x)[..., :3].abs().mean() > 100
    assert (hs.extended_smoother(model, y).means - x)[..., :3].abs().mean() < 15


def test_a_state_without_its_bandwidths_is_refused():
    with pytest.raises(hs.InputError, match="as many bandwidths as frequencies"):
        ResonanceObservation(8000, 4)(torch.zeros(3))
