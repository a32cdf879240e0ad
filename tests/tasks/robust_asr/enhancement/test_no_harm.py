"""Held voices, several channels, and long noise: with the stored enhancers, which are poor ones."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.tasks.robust_asr.enhancement.held import held_frames
from hybrid_ssm.training.checkpoint import load_model
from tests.formats.audio.test_channels import timecode
from tests.tasks.coding.cases import speech
from tests.tasks.robust_asr.digits import speak

pytestmark = pytest.mark.filterwarnings("ignore:.*the voice or its channel is unlike")

RATE = 8000
STORED = Path(__file__).parents[3] / "released"
CHECKPOINT = STORED / "format_2/enhancement/last.ckpt"


@pytest.fixture(params=["format_1", "format_2"])
def enhancer(request):
    return load_model(STORED / request.param / "enhancement/last.ckpt")


def sing(notes, seconds, vibrato=0.0):
    pitch = np.repeat(notes, round(seconds * RATE))
    pitch = pitch * (1 + vibrato * np.sin(2 * np.pi * 5.5 * np.arange(len(pitch)) / RATE))
    phase = 2 * np.pi * pitch.cumsum() / RATE
    source = sum(np.sin(k * phase) / k for k in range(1, int(3800 / pitch.max())))
    poles = 0.96 * np.exp(2j * np.pi * np.array([700, 1200, 2600]) / RATE)
    voice = signal.lfilter([1], np.poly([*poles, *poles.conj()]).real, source)
    return 0.1 * voice / voice.std()


def in_hiss(samples, snr, seed=0):
    level = samples[samples != 0].std() * 10 ** (-snr / 20)
    return samples + np.random.default_rng(seed).normal(0, level, len(samples))


def decibels(samples, reference):
    return 20 * np.log10(samples.std() / reference.std())


HELD = {
    "low": sing([65], 2),
    "brief": sing([150], 0.3),
    "soprano": sing([880], 2, 0.06),
    "melody": sing([220, 247, 330, 262, 392, 294], 0.4, 0.02),
    "crescendo": sing([180], 3) * np.logspace(-1, 0, 3 * RATE),
    "long, between pauses": np.pad(sing([130], 10), RATE // 2),
}


@pytest.mark.parametrize("name", HELD)
def test_a_held_voice_keeps_its_level_and_its_spectra(enhancer, name):
    voice = HELD[name]
    noisy = in_hiss(voice, 30)
    heard = enhancer.enhance_audio((noisy, RATE))[0]
    for part in np.array_split(np.flatnonzero(voice), 4):
        assert abs(decibels(heard[part], voice[part])) < 1
    changes = STANDARD.decibels(enhancer.enhance((noisy, RATE)) - STANDARD(noisy))
    assert changes[voice[100::80][: len(changes)] != 0].std() < 1


@pytest.mark.parametrize("snr", [0, 20])
def test_a_hum_under_speech_is_no_held_voice(enhancer, snr):
    said = speech(seed=1)[0]
    clean = np.pad(said, 3 * RATE)
    hum = signal.sawtooth(2 * np.pi * 100 * np.arange(len(clean)) / RATE)
    hum *= said.std() / hum.std() * 10 ** (-snr / 20)
    heard = enhancer.enhance_audio((clean + hum, RATE))[0]
    assert decibels(heard[: 2 * RATE], hum) < -10


def test_real_sentences_are_no_held_voice(data):
    for file in sorted(data.glob("arctic/*.wav"))[-30:]:
        samples = in_hiss(read_audio(file, RATE), 20)
        assert not held_frames(samples, RATE, STANDARD(samples)).any()


def test_each_channel_comes_out_as_it_would_alone(command, tmp_path):
    talkers = [in_hiss(np.pad(speech(seed)[0], 2400), 10, seed) for seed in (1, 2)]
    lab = np.column_stack([timecode(len(talkers[0]), RATE), talkers[0], 0 * talkers[0]])
    files = {"two": np.column_stack(talkers), "lab": lab, "a": talkers[0], "b": talkers[1]}

    def enhanced(name, *flags):
        soundfile.write(path := tmp_path / f"{name}.wav", files[name], RATE)
        out = "--out", tmp_path / "out", "--overwrite"
        command("enhance", CHECKPOINT, path, *out, "--format=wav", *flags)
        return soundfile.read(tmp_path / "out" / path.name)[0]

    a, b = enhanced("a"), enhanced("b")
    assert a.ndim == 1 and decibels(a[:2000], talkers[0][:2000]) < -10
    for found, expected in [
        (enhanced("two"), [a, b]),
        (enhanced("two", "--audio-channel=2"), [talkers[0], b]),
        (enhanced("lab"), [lab[:, 0], a, lab[:, 2]]),
    ]:
        np.testing.assert_allclose(found, np.column_stack(expected), atol=1e-4)


def test_long_hiss_before_the_speech_makes_no_filter_run_away(enhancer):
    assert enhancer.prior.lags.max() > 1  # so that a filter which sees nothing runs away
    said = speak("21O12")
    noisy = in_hiss(np.pad(said, (30 * RATE, 0)), 15)
    alone, after = (enhancer.enhance((x, RATE)) for x in (noisy[-len(said) :], noisy))
    assert abs(after).max() < 2 * abs(alone).max()
    heard = enhancer.enhance_audio((noisy, RATE))[0]
    assert decibels(heard[: 29 * RATE], noisy[: 29 * RATE]) < -10


def test_a_damaged_model_gives_an_error_and_no_numbers():
    enhancer = load_model(CHECKPOINT)
    enhancer.network.head.bias[0] = torch.nan
    with pytest.raises(NumericalError, match="not finite"):
        enhancer.enhance_audio((in_hiss(speak("21"), 10), RATE))
