import numpy as np
import pytest
from scipy import linalg

from hybrid_ssm.features.lpc_cepstra import band_cepstra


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
