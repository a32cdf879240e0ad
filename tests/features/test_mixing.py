import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.mixing import active_level, g712, mix
from tests.tasks.robust_asr.digits import hiss

TONE = 0.05 * np.sin(np.arange(40000) * np.pi / 4)


def read(path):
    return np.fromfile(path, "<i2") / 32768


def test_repeats_the_mixture_of_the_aurora_tool(data):
    speech, noise, mixed = (
        read(data / f"formats/aurora2/{name}.raw") for name in ("57353", "subway", "mixed_10dB")
    )
    assert abs(mix(speech, noise, 10, start=7552) - mixed).max() < 1.01 / 32768


def test_matches_the_vectors_of_the_itu(data):
    folder = data / "formats/itu"
    assert abs(g712(read(folder / "test.src")) - read(folder / "cascg712.ref")).max() < 1.1 / 32768
    assert active_level(read(folder / "voice.src"), 16000) == pytest.approx(-25.32, abs=0.01)
    assert active_level(read(folder / "voice.nrm"), 16000) == pytest.approx(-29.96, abs=0.01)


def test_pauses_do_not_lower_the_active_level():
    padded = np.pad(TONE, 80000)
    assert active_level(padded) == pytest.approx(10 * np.log10(0.05**2 / 2), abs=0.3)


@given(st.floats(-5, 30), st.integers(0, 10**9))
def test_the_ratio_is_the_one_asked_for(snr, start):
    added = mix(TONE, hiss(), snr, start) - g712(TONE)
    assert 10 * np.log10(g712(TONE).var() / added.var()) == pytest.approx(snr, abs=0.1)


def test_a_mixture_that_would_clip_is_scaled_down():
    assert abs(mix(18 * TONE, hiss(), 0)).max() == 1


@pytest.mark.parametrize(("speech", "noise"), [(0 * TONE, TONE), (TONE, 0 * TONE)])
def test_silence_has_no_ratio(speech, noise):
    with pytest.raises(InputError, match="silent"):
        mix(speech, noise, 10)
