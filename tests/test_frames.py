import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from hybrid_ssm.frames import centred_frames, frames, hann, in_blocks, power_spectra

SAMPLES = 1 + np.random.default_rng(0).normal(size=5000)


@pytest.mark.parametrize("remove_mean", [False, True])
def test_the_spectra_are_scipys(remove_mean):
    detrend = remove_mean and "constant"
    expected = signal.spectrogram(SAMPLES, 1, hann(20), 20, 16, 32, detrend, mode="magnitude")[2]
    found = in_blocks(lambda x: power_spectra(x, hann(20), 32, remove_mean), frames(SAMPLES, 20, 4))
    assert_allclose(found, expected.T**2, atol=1e-12)


def test_emphasis_in_each_frame_is_that_of_the_whole():
    whole = signal.lfilter([1, -0.9], [1], SAMPLES)[1:]
    found = power_spectra(frames(SAMPLES, 21, 7), hann(20), emphasis=0.9)
    assert_allclose(found, power_spectra(frames(whole, 20, 7), hann(20)), atol=1e-12)


@given(st.integers(1, 50), st.integers(1, 9), st.integers(0, 9))
def test_the_middles_of_centred_frames_are_the_samples(count, hop, more):
    middles = centred_frames(SAMPLES[:count], hop + more, hop)[:, more // 2 :][:, :hop]
    assert_array_equal(middles.ravel(), np.pad(SAMPLES[:count], (0, -count % hop)))
