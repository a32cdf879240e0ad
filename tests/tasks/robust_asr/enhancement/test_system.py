"""The enhancer and the recogniser, from training to their commands."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.features.mixing import mix
from hybrid_ssm.formats.tables.htk import read_htk
from hybrid_ssm.tasks.robust_asr.enhancement import model as module
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaning
from tests.tasks.robust_asr.digits import hiss, speak, write_digits, write_raw

CLEAN = speak("2O1", seed=50)
NOISY = mix(CLEAN, hiss(), 10, filtered=True)
SIZES = {
    "enhancement": ["--model.components=16", "--model.network_steps=150", "--trainer.max_epochs=2"],
    "digit_recognizer": ["--model.states=6", "--model.gaussians=1", "--trainer.max_epochs=5"],
}


def train(config, root, out, *settings):
    main(["train", "-c", config, f"--data.root={root}", f"--out={out}", *SIZES[config], *settings])
    return out / "checkpoints/last.ckpt"


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    return write_digits(tmp_path_factory.mktemp("digits"), repetitions=3)


@pytest.fixture(scope="module")
def checkpoints(digits, tmp_path_factory):
    return [train(config, digits, tmp_path_factory.mktemp(config)) for config in SIZES]


@pytest.fixture
def enhancer(checkpoints):
    return hs.load(checkpoints[0])


def distance(features, samples=CLEAN):
    """From the clean spectra, in dB."""
    return np.sqrt(np.square(STANDARD.decibels(features - STANDARD(samples))).mean())


@pytest.mark.parametrize(
    "cleaning",
    [
        Cleaning(),
        Cleaning(fall_back=False),
        Cleaning("iterated", fall_back=False),
        Cleaning("unscented", smooth=False, fall_back=False),
        Cleaning("kalman", False, "innovations", "pauses", False, fall_back=False),
    ],
)
def test_removes_most_of_the_noise(enhancer, cleaning):
    enhancer.cleaning = cleaning
    assert distance(enhancer.enhance((NOISY, 8000))) < distance(STANDARD(NOISY)) / 4


def test_leaves_clean_speech_nearly_alone(enhancer):
    assert distance(enhancer.enhance((CLEAN, 8000))) < 2


def test_unbroken_sound_of_a_new_kind_is_kept_and_named(enhancer, tmp_path):
    t = np.arange(16000) / 8000
    buzz = signal.sawtooth(2 * np.pi * (150 * t + 40 * t**2)) * (1.1 + np.sin(2 * np.pi * 6 * t))
    soundfile.write(tmp_path / "buzz.wav", buzz / 20 + hiss()[:16000] / hiss().std() / 1000, 8000)
    heard = STANDARD.read(tmp_path / "buzz.wav")

    def change():
        return STANDARD.decibels(enhancer.enhance(tmp_path / "buzz.wav") - heard).std(0).mean()

    with pytest.warns(UserWarning, match="buzz.wav: the voice or its channel is unlike"):
        guarded = change()
    enhancer.cleaning = replace(enhancer.cleaning, fall_back=False)
    assert guarded < change() * 0.7


def test_falling_back_needs_a_network(digits, command, tmp_path):
    none = "--model.network_steps=0"
    arguments = "-c", "enhancement", "--data.root", digits, "--out", tmp_path / "a", none
    assert "network_steps: expected 1 or more" in command("train", *arguments, fails=True).err
    plain = hs.load(
        train("enhancement", digits, tmp_path / "b", none, "--model.cleaning.fall_back=false")
    )
    plain.cleaning = Cleaning()
    with pytest.raises(hs.InputError, match="fall_back needs"):
        plain.enhance((NOISY, 8000))


def test_the_recording_level_does_not_matter(enhancer):
    quiet, loud = (enhancer.enhance((gain * NOISY, 8000)) for gain in (0.05, 3))
    np.testing.assert_allclose(quiet, loud, atol=1e-2)


def test_the_channel_is_learned_from_segment_to_segment(enhancer, monkeypatch):
    monkeypatch.setattr(module, "_SEGMENT", 120)
    clean = np.tile(CLEAN, 4)
    tilted = STANDARD(clean) + np.eye(14)[0] * 8

    def left():
        parts = np.array_split((enhancer.enhance(tilted) - STANDARD(clean))[:, 0], 4)
        return [abs(part.mean()) for part in parts]

    assert left()[-1] < 1
    enhancer.cleaning = Cleaning(fall_back=False)  # online EM alone
    first, *_, last = left()
    assert last < min(first, 1)


def test_noise_alone_does_not_move_the_channel(enhancer):
    long = np.pad(CLEAN, (160000, 0)) + np.random.default_rng(0).normal(
        0, 0.02, 160000 + len(CLEAN)
    )
    alone, after = (enhancer.enhance((x, 8000)) for x in (long[-len(CLEAN) :], long))
    assert distance(after[-len(alone) :]) < distance(alone) + 2
    assert after[:1900, -1].mean() < alone[:15, -1].mean() + 1


def test_follows_a_noise_that_changes(enhancer, monkeypatch):
    monkeypatch.setattr(module, "_SEGMENT", 120)
    noisy = np.concatenate([mix(CLEAN, hiss(), snr, filtered=True) for snr in (40, 30, 20, 10)])
    clean = np.tile(CLEAN, 4)
    assert distance(enhancer.enhance((noisy, 8000)), clean) < distance(STANDARD(noisy), clean) / 3


@pytest.mark.parametrize(
    "samples",
    [
        np.zeros(4000),
        np.full(4000, 0.5),
        np.sign(NOISY),
        NOISY[:200],
        NOISY[2000:5000],
        np.sin(np.arange(4000) * np.pi / 4),
        np.eye(1, 4000, 2000)[0],
    ],
    ids=["silence", "offset", "clipped", "one frame", "no pause", "tone", "click"],
)
def test_awkward_audio_gives_finite_features(enhancer, checkpoints, samples):
    features = enhancer.enhance((samples, 8000))
    assert features.shape == STANDARD(samples).shape
    assert abs(features).max() < 1000
    assert isinstance(hs.load(checkpoints[1]).recognize(features), list)


def test_digital_silence_is_not_taken_for_the_noise(enhancer, checkpoints):
    padded = np.pad(NOISY, 4000)
    assert distance(enhancer.enhance((padded, 8000))[50:-50]) < distance(STANDARD(NOISY)) / 3
    recognizer = hs.load(checkpoints[1])
    assert recognizer.recognize((np.pad(CLEAN, 4000), 8000)) == ["two", "oh", "one"]
    assert recognizer.recognize((np.zeros(4000), 8000), enhancer) == []


def test_commands(checkpoints, enhancer, command, tmp_path):
    raw, wav, out = write_raw(tmp_path / "a.08", NOISY), tmp_path / "b.wav", tmp_path / "out"
    soundfile.write(wav, NOISY, 8000)
    short = write_raw(tmp_path / "short.08", NOISY[:100])
    failed = command("enhance", checkpoints[0], short, raw, "--out", out, "--plot", fails=True)
    assert "short.08: the audio is shorter than one frame" in failed.err
    assert sorted(path.name for path in out.iterdir()) == ["a.htk", "a.png"]
    np.testing.assert_allclose(read_htk(out / "a.htk").values, enhancer.enhance(raw), atol=1e-4)
    command("enhance", checkpoints[0], wav, "--out", out, "--format", "npy")
    np.testing.assert_allclose(np.load(out / "b.npy"), enhancer.enhance(wav), atol=1e-4)

    said = command("recognize", checkpoints[1], raw, wav, "--enhancer", checkpoints[0]).out
    assert said == f"{raw}\ttwo oh one\n{wav}\ttwo oh one\n"
    assert command("recognize", checkpoints[1], out / "a.htk").out.endswith("\ttwo oh one\n")


def test_the_recogniser_hears_what_the_enhancer_gives(checkpoints, command, tmp_path, monkeypatch):
    monkeypatch.setattr(
        module.EnhancerModel, "enhance", lambda self, features: STANDARD(speak("2"))
    )
    audio, scores = write_raw(tmp_path / "a.08", CLEAN), tmp_path / "scores.json"
    said = command("recognize", checkpoints[1], audio, "--enhancer", checkpoints[0]).out
    assert said == f"{audio}\ttwo\n"
    command("evaluate", checkpoints[1], f"--model.enhancer={checkpoints[0]}", "--out", scores)
    # Of "one oh two" and "two two", two words in five are left.
    assert json.loads(scores.read_text())["test/accuracy"] == pytest.approx(40)


def test_mixed_up_models_are_refused(checkpoints, digits, command, tmp_path):
    power = train("enhancement", digits, tmp_path / "run", "--data.front_end.spectrum=power")
    audio = write_raw(tmp_path / "a.08", NOISY)
    for arguments, cause in [
        (["recognize", checkpoints[1], audio, "--enhancer", power], "has power spectra"),
        (["recognize", checkpoints[1], audio, "--enhancer", checkpoints[1]], "does not enhance"),
        (["recognize", checkpoints[0], audio], "does not recognise"),
        (["enhance", checkpoints[1], audio, "--out", tmp_path], "does not enhance"),
    ]:
        assert cause in command(*arguments, fails=True).err
    with pytest.raises(hs.InputError, match="power spectra"):
        hs.load(checkpoints[1]).recognize(audio, hs.load(power))


def test_unusable_strings_are_named_before_training(command, tmp_path):
    write_raw(write_digits(tmp_path / "digits") / "train/clean/M_121212A.08", speak("1")[1000:3000])
    write_raw(tmp_path / "digits/train/clean/take two.08", CLEAN)
    arguments = "-c", "digit_recognizer", "--data.root", tmp_path / "digits", "--data.held_out=0"
    failed = command("train", *arguments, "--out", tmp_path / "run", fails=True)
    assert "M_121212A.08: 23 frames are too few" in failed.err
    assert "take two.08: the name gives no transcript" in failed.err
    assert not (tmp_path / "run").exists()


def test_the_script_prints_its_tables(checkpoints, digits, tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[4] / "scripts/aurora2_tables.py"))
    shutil.copytree(checkpoints[1].parents[1], tmp_path / "recognizer")
    shutil.copytree(checkpoints[0].parents[1], tmp_path / "order_1")
    arguments = [f"--data.root={digits}", f"--out={tmp_path}", "--only", "default", "order 1"]
    script["main"](arguments)
    lines = capsys.readouterr().out.splitlines()
    assert next(line for line in lines if line.startswith("| default")).count("100.0 ±") == 2
    assert "## order 1: testa" in lines
    with pytest.raises(hs.InputError, match="other settings"):
        script["main"]([*arguments, "--complex"])


@pytest.mark.parametrize("rate", [8000, 22050])
def test_audio_comes_out_aligned_and_with_less_noise(checkpoints, command, tmp_path, rate):
    clean, noisy = (soxr.resample(x, 8000, rate) for x in (CLEAN, NOISY))
    soundfile.write(tmp_path / "a.wav", noisy, rate)
    out = tmp_path / "out"
    command("enhance", checkpoints[0], tmp_path / "a.wav", "--out", out, "--format=wav", "--plot")
    heard, its_rate = soundfile.read(out / "a.wav")
    assert (its_rate, len(heard)) == (rate, len(noisy))
    assert np.std(heard - clean) < np.std(noisy - clean) / 2
