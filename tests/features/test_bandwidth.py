import numpy as np
import pytest
import soxr

from hybrid_ssm.features.bandwidth import bandwidth, missing_band
from hybrid_ssm.formats.audio.reader import read_audio


def through(samples, rate):
    """As a 16-bit file at 16 kHz that was once at ``rate``."""
    narrow = soxr.resample(soxr.resample(samples, 16000, rate), rate, 16000)
    return np.round(narrow * 32768) / 32768


@pytest.mark.parametrize("rate", [6000, 8000, 11025, 16000])
def test_the_band_is_that_of_the_lowest_rate_on_the_way(rate, corpus):
    samples = through(read_audio(corpus / "toy_001.wav", 16000), rate)
    assert bandwidth(samples, 16000) == pytest.approx(rate / 2, abs=250)


def test_only_a_band_that_training_had_is_missed(corpus):
    samples = through(read_audio(corpus / "toy_001.wav", 16000), 8000)
    assert "to 8.0 kHz is missing" in missing_band(samples, 16000, 8000)
    assert missing_band(samples, 16000, 4000) is None


def test_real_speech_is_whole_until_it_is_narrowed(data):
    for path in sorted(data.glob("ema/*/*.wav"))[::20]:
        samples = read_audio(path, 16000)
        assert not missing_band(samples, 16000, None)
        assert missing_band(through(samples / 10, 8000), 16000, None)
