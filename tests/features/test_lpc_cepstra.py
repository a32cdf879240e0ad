import numpy as np
import pytest
from scipy import linalg, signal

from hybrid_ssm.features.lpc_cepstra import band_cepstra
from hybrid_ssm.features.voice import PERIODIC, rough_pitch


@pytest.mark.parametrize("ceiling", [3500, 5000])
def test_a_band_gives_the_cepstra_of_its_own_normal_equations(ceiling):
    def spectrum(f):
        return sum(1 / (1 + ((f - peak) / 90) ** 2) / peak**2 for peak in (600, 1700, 2900, 6000))

    f = np.linspace(0, ceiling, 4097)
    r = np.fft.irfft(spectrum(f) * (f**2 + 100**2))[:11]
    a = linalg.solve_toeplitz([1.001 * r[0], *r[1:10]], r[1:])
    expected = -2 * np.fft.irfft(np.log(abs(np.fft.rfft([1, *-a], 4096))))[1:21]
    power = np.outer([1, 1e-9, 0], spectrum(np.linspace(0, 8000, 257)))
    found = band_cepstra(power, 16000, [4000, ceiling], 20)[1]
    np.testing.assert_allclose(found, [expected, expected, 0 * expected], atol=2e-3)


@pytest.mark.parametrize("pitch", [80, 125, 220, 330])
def test_a_buzz_has_its_pitch_and_noise_has_none(pitch):
    found, periodicity = rough_pitch(signal.sawtooth(np.arange(8000) * np.pi * pitch / 8000), 16000)
    assert np.median(found) == pytest.approx(pitch, rel=0.03) and np.median(periodicity) > PERIODIC
    noise = np.random.default_rng(pitch).normal(size=8000)
    assert np.mean(rough_pitch(noise, 16000)[1] > PERIODIC) < 0.1
