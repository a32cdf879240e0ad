import numpy as np
import pytest
import soundfile

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio import reader as audio
from hybrid_ssm.formats.audio.reader import read_audio, read_original


def tone(rate):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)


@pytest.mark.parametrize(
    ("name", "container", "subtype", "rate", "channels"),
    [
        ("a.wav", "WAV", "PCM_24", 44100, 2),
        ("é b.WAV", "FLAC", "PCM_16", 48000, 1),
        ("a.wav", "NIST", "PCM_16", 16000, 1),
        ("a.raw", "AIFF", "FLOAT", 8000, 9),
    ],
)
def test_content_decides_and_any_rate_is_converted(
    name, container, subtype, rate, channels, tmp_path
):
    samples = np.tile(tone(rate)[:, None], channels)
    soundfile.write(tmp_path / name, samples, rate, subtype, format=container)
    assert abs(read_audio(tmp_path / name, 16000) - tone(16000))[200:-200].max() < 1e-3
    assert read_original(tmp_path / name)[1] == rate


@pytest.mark.parametrize("container", ["WAV", "NIST", "AIFF", "FLAC", "RF64", "W64", "AU"])
def test_a_cut_file_is_refused(container, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(16000), 16000, format=container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=r"a\.wav: (truncated|not readable)"):
        read_audio(path, 16000)


@pytest.mark.parametrize("samples", [[], [0.0, np.nan], [[[1.0]]], ["a"]])
def test_bad_samples_are_refused(samples):
    with pytest.raises(InputError):
        read_audio((samples, 16000), 16000)


def test_length_has_a_limit(monkeypatch):
    monkeypatch.setattr(audio, "LONGEST_AUDIO", 100)
    with pytest.raises(InputError, match="limit"):
        read_audio((tone(16000), 16000), 16000)
