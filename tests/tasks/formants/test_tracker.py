import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from benchmarks.formants.synthesis import RATE, synthesise
from benchmarks.formants.vowels import read_vowels
from hybrid_ssm import InputError, native
from hybrid_ssm.evaluation.plots import Z_90
from hybrid_ssm.tasks.formants import tracker
from hybrid_ssm.tasks.formants.tracker import track_formants

sentence = cache(synthesise)


def errors(track, truth, start=0.0):
    """Absolute errors and standard deviations where the truth is known."""
    means, stds = (
        np.stack([np.interp(start + truth.times, track.times, column) for column in values.T], 1)
        for values in (track.means, track.stds)
    )
    return abs(means - truth.formants), stds


def held_vowel(formants, pitch, seconds=0.4):
    samples = (np.arange(round(seconds * RATE)) % round(RATE / pitch) == 0).astype(float)
    samples = signal.lfilter([1], [1, -0.97], samples)
    for f in formants:
        pole = np.exp(np.pi * (2j * f - 50 - 0.03 * f) / RATE)
        samples = signal.lfilter([1], np.poly([pole, pole.conj()]).real, samples)
    return samples / abs(samples).max()


@pytest.mark.parametrize("voice", "mwc")
@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_any_voice_is_tracked_at_any_rate(voice, rate):
    truth = sentence(voice, 200)
    track = track_formants((soxr.resample(truth.samples, RATE, rate), rate))
    error, stds = errors(track, truth)
    assert abs(truth.formants - truth.formants.mean(0)).mean() > 150
    assert error.mean() < 55 and (error < Z_90 * stds).mean() > 0.8 and np.median(stds) < 60
    assert (np.diff(track.means) > 0).all()


@pytest.mark.parametrize("formants", [(280, 2250, 2950), (730, 1090, 2440), (450, 1300, 1650)])
@pytest.mark.parametrize("scale", [1, 1.25])
def test_a_held_vowel_needs_no_pause_around_it(formants, scale):
    true = scale * np.array([*formants, 3500, 4500, 5500])
    track = track_formants((held_vowel(true, 110 * scale**3), RATE))
    np.testing.assert_allclose(np.median(track.means, 0), true[:3], rtol=0.03, atol=60)


def test_talkers_may_take_turns_and_pieces_leave_no_seams(monkeypatch):
    turns = [sentence(voice, 200) for voice in "mcm"]
    audio = np.concatenate([turn.samples for turn in turns]), RATE
    whole, start = track_formants(audio), 0
    for turn in turns:
        assert errors(whole, turn, start)[0].mean() < 45
        start += len(turn.samples) / RATE
    monkeypatch.setattr(tracker, "_PIECE", 130)
    assert np.percentile(abs(track_formants(audio).means - whole.means) / whole.stds, 99) < 0.5


@pytest.mark.parametrize("gap", ["silence", "hiss"])
def test_the_bands_widen_through_a_gap(gap):
    vowel = held_vowel([600, 1200, 2500, 3500, 4500], 120)
    hiss = np.diff(np.random.default_rng(0).normal(0, 0.05, 4802), 2) * (gap == "hiss")
    track = track_formants((np.concatenate([vowel, hiss, vowel]), RATE))
    assert (track.stds[55] > 4 * track.stds[20]).all() and (track.stds[55] > track.stds[45]).all()
    assert track.power[20] > 0 and not track.power[44:66].any()


def test_noise_widens_the_bands_of_what_it_covers():
    truth = sentence("w", 200)
    noise = np.random.default_rng(0).normal(0, truth.samples.std() / 5.6, len(truth.samples))
    clean, noisy = (errors(track_formants((truth.samples + n, RATE)), truth) for n in (0, noise))
    assert np.median(noisy[1][:, 2]) > 2 * np.median(clean[1][:, 2])
    assert (noisy[0] < Z_90 * noisy[1]).mean() > 0.8


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (3e4, 0), (-1, 0.3)])
def test_neither_the_level_nor_an_offset_matters(gain, offset):
    samples = sentence("m", 200).samples
    found, expected = (track_formants((x, RATE)) for x in (gain * samples + offset, samples))
    np.testing.assert_allclose(found.means, expected.means, atol=1)


@pytest.mark.filterwarnings("ignore:audio")
@settings(max_examples=15)
@given(count=st.integers(400, 4000), hertz=st.floats(0, 8000), noise=st.sampled_from([0, 1e-3, 1]))
def test_any_sound_gives_finite_tracks_in_order(count, hertz, noise):
    tone = np.sin(np.arange(count) * 2 * np.pi * hertz / RATE)
    track = track_formants((tone + np.random.default_rng(count).normal(0, noise, count), RATE))
    assert len(track.times) == -(-count // 160) and np.isfinite(track.stds).all()
    assert (np.diff(track.means, prepend=0) >= 0).all() and (track.stds > 0).all()


@pytest.mark.parametrize("pole", [None, 0, 0.95])
def test_silence_and_steady_noise_are_said_to_hold_no_voice(pole):
    noise = signal.lfilter([1], [1, -(pole or 0)], np.random.default_rng(0).normal(0, 0.01, RATE))
    with pytest.warns(UserWarning, match="no voice was found"):
        assert track_formants((noise * (pole is not None), RATE)).stds.min() > 150


def test_too_little_audio_is_refused():
    with pytest.raises(InputError, match="shorter than one frame"):
        track_formants((np.ones(100), RATE))


def test_the_back_ends_agree(monkeypatch):
    audio = sentence("w", 200).samples[:8000], RATE
    expected = track_formants(audio)
    monkeypatch.setattr(native, "chosen", lambda *_, **__: False)
    found = track_formants(audio)
    np.testing.assert_allclose([found.means, found.stds], [expected.means, expected.stds], 1e-6)


def test_praat_reads_the_formant_file(tmp_path):
    parselmouth = pytest.importorskip("parselmouth")
    track = track_formants((sentence("m", 200).samples, RATE))
    track.save(tmp_path / "a.Formant")
    read = parselmouth.read(str(tmp_path / "a.Formant"))
    np.testing.assert_allclose(read.xs(), track.times)
    for value, expected in (
        (read.get_value_at_time, track.means),
        (read.get_bandwidth_at_time, track.bandwidths),
    ):
        found = [[value(k, time) for k in (1, 2, 3)] for time in track.times]
        np.testing.assert_allclose(found, expected, 1e-6)


def test_the_command_writes_tables_and_pictures_and_names_bad_files(command, tmp_path):
    samples = sentence("m", 200).samples
    soundfile.write(tmp_path / "a.wav", np.c_[sentence("c", 200).samples, samples], RATE, "FLOAT")
    (tmp_path / "bad.wav").write_text("no audio")
    words = "formants", tmp_path / "bad.wav", tmp_path / "a.wav", "--out", tmp_path / "out"
    err = command(*words, "--plot", "--audio-channel=2", fails=True).err
    assert "bad.wav: not readable" in err and "1 of 2 files failed" in err
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"a.csv", "a.Formant", "a.png"}
    header, *rows = (tmp_path / "out/a.csv").read_text().splitlines()
    assert header == "time,f1,f2,f3,f1_std,f2_std,f3_std"
    expected = track_formants((samples, RATE)).means
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=",")[:, 1:4], expected, atol=1e-3)
    assert "exists already" in command(*words, fails=True).err


def test_lightning_is_not_imported():
    code = "import sys, hybrid_ssm as hs; hs.track_formants; sys.exit('lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_real_vowels_are_near_their_published_formants(data):
    tokens = read_vowels(data / "vowels")[1][::7]
    found = [errors(track_formants((token.samples, token.rate)), token)[0] for token in tokens]
    assert np.nanmean(found) < 42
