import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, signal

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.mfcc import MFCC, mel, slopes

CAUSAL = MFCC(deltas=0, causal=True)
SPEECH = np.random.default_rng(0).normal(size=8000) * np.sin(np.arange(8000) / 900) ** 2


@given(st.floats(-6, 4), st.floats(-1, 1), st.sampled_from([MFCC(), CAUSAL]))
def test_level_and_offset_do_not_matter(decades, offset, front_end):
    altered = 10**decades * (SPEECH + offset)
    np.testing.assert_allclose(front_end(altered), front_end(SPEECH), atol=1e-6)


def test_a_long_pause_does_not_change_the_speech():
    front_end = MFCC(deltas=0)
    alone = front_end(SPEECH)
    paused = front_end(np.concatenate([SPEECH, np.zeros(200_000)]))
    assert np.isfinite(paused).all()
    np.testing.assert_allclose(paused[: len(alone), 1:], alone[:, 1:], atol=0.01)
    np.testing.assert_allclose(paused[: len(alone), 0], alone[:, 0], atol=0.2)


@pytest.mark.parametrize("hertz", [300, 1000, 5000])
def test_a_tone_lights_the_band_of_its_frequency(hertz):
    front_end = MFCC(cepstra=26, deltas=0)
    cepstra = front_end(np.sin(2 * np.pi * hertz * np.arange(4000) / 16000))
    centres = np.linspace(mel(60), mel(7200), 28)[1:-1]
    assert fft.idct(cepstra[3], norm="ortho").argmax() == abs(centres - mel(hertz)).argmin()


@pytest.mark.parametrize("share", [-0.06, 0.06])
def test_a_stretch_moves_a_resonance_as_far_as_it_says(share):
    front_end, noise = MFCC(filters=40, cepstra=20), np.random.default_rng(0).normal(size=32000)

    def features(hertz):
        return front_end(noise / 100 + signal.lfilter(*signal.iirpeak(hertz, 8, 16000), noise))

    low, moved = features(1800), features((700 + 1800) * np.exp(share) - 700)
    left = low @ front_end.stretch(share).T - moved
    assert np.linalg.norm(left.mean(0)[1:]) < 0.35 * np.linalg.norm((low - moved).mean(0)[1:])
    np.testing.assert_allclose(front_end.stretch(0), np.eye(40), atol=1e-12)


def test_a_click_is_loudest_in_the_frame_of_its_time():
    samples = 1e-3 * np.random.default_rng(0).normal(size=16000)
    samples[8064] = 1
    features = MFCC()(samples)
    assert features.shape == (54, MFCC().size)
    assert MFCC().times(54)[features[:, 0].argmax()] == pytest.approx(8064 / 16000)


def test_slopes_equal_a_savitzky_golay_filter():
    values = np.random.default_rng(0).normal(size=(20, 3))
    expected = signal.savgol_filter(values, 5, 1, deriv=1, axis=0, mode="nearest")
    np.testing.assert_allclose(slopes(values), expected, atol=1e-12)


def test_causal_features_ignore_later_audio():
    louder_later = np.concatenate([SPEECH, 100 * SPEECH])
    first = CAUSAL(SPEECH)
    np.testing.assert_allclose(CAUSAL(louder_later)[: len(first)], first, atol=1e-9)


@pytest.mark.parametrize(("samples", "cause"), [(np.zeros(999), "silence"), (SPEECH[:99], "short")])
def test_unusable_audio_is_refused(samples, cause):
    with pytest.raises(InputError, match=cause):
        MFCC()(samples)


@pytest.mark.parametrize("bad", [{"window": 25}, {"cepstra": 27}, {"low": 8000}, {"causal": True}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError, match="expected"):
        MFCC(**bad)


def beeping(wave, hertz):
    """So many frames long that those of the speech stay where they are."""
    beep = 20 * wave(2 * np.pi * hertz * np.arange(20 * MFCC().hop) / 16000)
    pause = 1e-3 * np.random.default_rng(1).normal(size=30 * MFCC().hop)
    return [np.concatenate([pause + np.pad(gain * beep, 1440), SPEECH]) for gain in (0, 1)]


@pytest.mark.parametrize(
    ("front_end", "wave", "hertz"),
    [(MFCC(), np.sin, 1000), (MFCC(), signal.square, 500), (CAUSAL, np.sin, 440)],
)
def test_a_beep_does_not_set_the_level(front_end, wave, hertz):
    plain, beeped = map(front_end, beeping(wave, hertz))
    np.testing.assert_allclose(beeped[32:], plain[32:], atol=0.1)


def test_the_running_level_does_not_depend_on_the_chunks():
    power, state, parts = CAUSAL.band_power(beeping(np.sin, 440)[1]), None, []
    for chunk in np.array_split(power, 23):
        cepstra, state = CAUSAL.running_cepstra(chunk, state)
        parts.append(cepstra)
    np.testing.assert_allclose(np.vstack(parts), CAUSAL.from_power(power), atol=1e-12)
