import numpy as np
import pytest
from scipy import signal

from hybrid_ssm.features import degradation
from hybrid_ssm.features.degradation import Degradation, Degrader

RATE = 16000
NOISE = np.random.default_rng(0).normal(size=RATE).astype(np.float32)


def decibels(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)))


def test_noise_comes_at_the_ratio_asked_for():
    noisy = degradation.add_noise(NOISE, 7 * NOISE[::-1], 12)
    assert decibels(NOISE) - decibels(noisy - NOISE) == pytest.approx(12, abs=0.01)


def test_a_room_has_its_reverberation_time_by_schroeder_s_integral():
    click = np.eye(1, RATE, dtype=np.float32)[0]
    response = degradation.reverberate(click, RATE, 0.4, 3, np.random.default_rng(0))
    decay = 10 * np.log10(np.square(response[:0:-1]).cumsum()[::-1])
    assert 0.15 * 60 / (decay[0] - decay[round(0.15 * RATE)]) == pytest.approx(0.4, rel=0.05)
    assert response[0] == pytest.approx(1) and decay[0] == pytest.approx(-3, abs=0.01)


def test_a_narrow_band_keeps_its_inside_and_nothing_else():
    narrow = degradation.limit_band(NOISE, RATE, 300, 3400)
    hertz, before = signal.welch(NOISE, RATE, nperseg=1024, detrend=False)
    gain = signal.welch(narrow, RATE, nperseg=1024, detrend=False)[1] / before
    assert gain[(hertz > 400) & (hertz < 3000)] == pytest.approx(1, abs=0.02)
    assert gain[(hertz < 100) | (hertz > 3500)].max() < 1e-4


def test_degraded_audio_stays_aligned_and_depends_on_the_generator_alone():
    degrade = Degrader(Degradation(), RATE, NOISE[::-1] * NOISE, [NOISE[:900] ** 3])
    copies = [degrade(NOISE, np.random.default_rng(seed)) for seed in range(30)]
    for copy in copies:
        assert copy.shape == NOISE.shape and copy.dtype == np.float32
        assert signal.correlate(copy, NOISE).argmax() == RATE - 1
    assert len({copy.tobytes() for copy in [NOISE, *copies]}) == 31
    np.testing.assert_array_equal(degrade(NOISE, np.random.default_rng(3)), copies[3])
