import numpy as np
import pytest
import soxr

from hybrid_ssm.features.degradation import add_noise, clip, limit_band
from hybrid_ssm.features.faults import audio_faults
from hybrid_ssm.formats.audio.reader import read_audio

RATE = 16000
HISS = np.random.default_rng(0).normal(size=10 * RATE).astype(np.float32)
HUM = np.sin(2 * np.pi * 50 / RATE * np.arange(2 * RATE)) + 1e-3 * HISS[: 2 * RATE]


@pytest.fixture(scope="module")
def speech(corpus):
    return read_audio(corpus / "toy_001.wav", RATE)


def test_speech_is_no_fault_even_in_noise(speech):
    for samples in (speech, add_noise(speech, HISS[: len(speech)], 10), clip(speech, 0.002)):
        assert audio_faults(samples, RATE, 8000) == []


@pytest.mark.parametrize("samples", [HISS, HUM, np.pad(HISS, RATE), HISS + 200 * (HISS > 4)])
def test_hiss_hum_silence_and_clicks_are_no_speech(samples):
    [fault] = audio_faults(samples, RATE, 8000)
    assert "no speech" in fault


def test_heavy_clipping_is_found_after_resampling_too(speech):
    clipped = clip(speech, 0.2)
    for samples in (clipped, soxr.resample(soxr.resample(clipped, RATE, 44100), 44100, RATE)):
        assert "clipped" in " ".join(audio_faults(samples, RATE, 8000))


def test_a_band_is_missed_only_if_the_corpus_had_it(speech):
    narrow = limit_band(speech, RATE, 0, 4000)
    assert "to 8.0 kHz is missing" in " ".join(audio_faults(narrow, RATE, 8000))
    assert audio_faults(narrow, RATE, 4000) == []


def test_real_recordings_have_no_faults(data):
    paths = [*sorted(data.glob("ema/*/*.wav"))[::20], *sorted(data.glob("vowels/**/*.wav"))[::40]]
    assert len(paths) > 20
    assert [path.name for path in paths if audio_faults(read_audio(path, RATE), RATE, 4000)] == []
