import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from hybrid_ssm.features.pitch import PitchTracker, talker_pitch
from hybrid_ssm.tasks.coding.vocoder import pulse_train


@given(st.floats(65, 400), st.integers(1, 2))
def test_the_pitch_is_found_even_without_its_fundamental(hertz, lowest):
    random, orders = np.random.default_rng(0), np.arange(lowest, 3500 // hertz)[:, None]
    vowel = (np.sin(2 * np.pi * hertz * orders * np.arange(2400) / 8000 + orders) / orders).sum(0)
    samples = np.concatenate([vowel, random.normal(0, 0.3, 2400), np.zeros(800)])
    periods, voiced = PitchTracker(8000, 80)(samples)
    assert voiced[2:28].all()
    assert not voiced[33:].any()
    assert_allclose(8000 / periods[3:27], hertz, rtol=0.02)


@pytest.mark.parametrize("hertz", [60, 80, 125, 220, 330, 490])
def test_a_harmonic_on_a_formant_does_not_pass_for_a_talkers_pitch(hertz):
    phase = 2 * np.pi * hertz * np.arange(8000) / 16000
    found = talker_pitch(signal.sawtooth(phase) + 5 * np.sin(2 * phase), 16000)
    assert_allclose(found[3:-4], hertz, rtol=0.03)


@pytest.mark.parametrize("pole", [0, 0.95, 0.995])
def test_hiss_and_rumble_have_no_pitch(pole):
    noise = signal.lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=48000))
    assert np.isnan(talker_pitch(noise, 16000)).mean() > 0.99


def test_pulses_have_the_period_unit_power_and_no_mean():
    pulses = pulse_train(np.full(100, 50.0), 8000, 80)
    assert len(pulses) == 8000
    assert pulses.mean() == pytest.approx(0, abs=0.01)
    assert pulses.var() == pytest.approx(1, abs=0.05)
    assert_allclose(PitchTracker(8000, 80)(pulses)[0][3:-3], 50, rtol=0.01)
