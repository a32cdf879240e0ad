import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hybrid_ssm.tasks.coding.pitch import pulse_train, track_pitch


@given(st.floats(65, 400), st.integers(1, 2))
def test_the_pitch_is_found_even_without_its_fundamental(hertz, lowest):
    random, orders = np.random.default_rng(0), np.arange(lowest, 3500 // hertz)[:, None]
    vowel = (np.sin(2 * np.pi * hertz * orders * np.arange(2400) / 8000 + orders) / orders).sum(0)
    samples = np.concatenate([vowel, random.normal(0, 0.3, 2400), np.zeros(800)])
    periods, voiced = track_pitch(samples, 8000, 80)
    assert voiced[2:28].all()
    assert not voiced[33:].any()
    assert_allclose(8000 / periods[3:27], hertz, rtol=0.02)


def test_pulses_have_the_period_unit_power_and_no_mean():
    pulses = pulse_train(np.full(100, 50.0), 8000, 80)
    assert len(pulses) == 8000
    assert pulses.mean() == pytest.approx(0, abs=0.01)
    assert pulses.var() == pytest.approx(1, abs=0.05)
    assert_allclose(track_pitch(pulses, 8000, 80)[0][3:-3], 50, rtol=0.01)
