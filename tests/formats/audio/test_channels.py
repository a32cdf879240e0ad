import warnings

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio.reader import read_audio, read_original

RATE = 16000


def timecode(length, rate=RATE):
    """Biphase marks at 2,400 bits a second."""
    flips = np.column_stack([np.ones(length), np.random.default_rng(0).integers(0, 2, length)])
    return 0.9 * (-1.0) ** flips.ravel().cumsum()[np.arange(length) * 4800 // rate]


def laryngograph(speech):
    envelope = np.sqrt(np.convolve(speech**2, np.hanning(800) / 400, "same"))
    phase = np.cumsum(150 + 40 * np.sin(np.arange(len(speech)) / 4000)) / RATE
    return 3 * envelope * np.sin(2 * np.pi * phase).clip(0) ** 2


def noise(speech):
    return np.random.default_rng(0).normal(size=len(speech)) * speech.std()


OTHERS = {
    "timecode": lambda speech: timecode(len(speech)),
    "pulses": lambda speech: 0.9 * (np.arange(len(speech)) % 4000 < 80),
    "gate": lambda speech: 0.9 * (np.arange(len(speech)) > 3000) + noise(speech) / 100,
    "laryngograph": laryngograph,
    "throat": lambda speech: (
        9 * signal.sosfilt(signal.butter(4, 300, fs=RATE, output="sos"), speech)
    ),
    "hiss": noise,
}


@pytest.fixture(scope="module")
def speech(corpus):
    return read_audio(corpus / "toy_001.wav", RATE) / 4


def stereo(*channels, channel=None):
    return read_audio((np.column_stack(channels), RATE), RATE, channel)


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("order", [1, -1])
def test_the_speech_is_found_beside_another_signal(other, order, speech):
    with pytest.warns(UserWarning, match=r"data\.audio_channel"):
        assert_array_equal(stereo(*[speech, OTHERS[other](speech)][::order]), speech)


@pytest.mark.filterwarnings("ignore:.*audio channel")
@pytest.mark.parametrize("other", OTHERS)
def test_real_speech_is_found_too(other, data):
    for path in [*sorted(data.glob("ema/*/*.wav"))[::60], *sorted(data.glob("arctic/*.wav"))[:2]]:
        speech = read_audio(path, RATE)
        assert_array_equal(stereo(OTHERS[other](speech), speech), speech, path.name)


def test_a_copy_that_would_cancel_is_left_out(speech):
    with pytest.warns(UserWarning, match="inverted copy"):
        assert_array_equal(stereo(speech, -speech), speech)


def test_one_sound_is_averaged_without_a_word(speech):
    with warnings.catch_warnings(action="error"):
        for other in (speech / 2, speech + noise(speech) / 30):
            assert_allclose(stereo(speech, other), (speech + other) / 2, atol=1e-7)
        assert_array_equal(stereo(0 * speech, speech), speech)


def test_two_talkers_need_the_setting(speech, corpus):
    other = np.resize(read_audio(corpus / "toy_002.wav", RATE), len(speech))
    with pytest.raises(InputError, match=r"different sounds.*data\.audio_channel"):
        stereo(speech, other)
    assert_array_equal(stereo(speech, other, channel=2), other)
    assert_allclose(stereo(speech, other, channel="mean"), (speech + other) / 2, atol=1e-7)


def test_the_setting_is_checked_against_the_audio(speech):
    assert_array_equal(stereo(speech, channel=2), speech)
    with pytest.warns(UserWarning, match="seems to be in another channel"):
        stereo(speech, timecode(len(speech)), channel=2)
    for channel, message in ((3, "it has 2 channels"), (0, "counted from 1")):
        with pytest.raises(InputError, match=message):
            stereo(speech, speech, channel=channel)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_a_real_timecode_is_left_out_without_its_notes(order, data):
    path = data / "formats/ndi/knight_occlusal_001.wav"
    both, rate = soundfile.read(path, dtype="float32")
    assert_array_equal(read_original(path)[0], both[:, 0])
    assert_array_equal(read_original((both[:, ::order], rate))[0], both[:, 0])
