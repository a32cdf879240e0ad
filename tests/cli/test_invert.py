import shutil

import numpy as np
import pytest

import hybrid_ssm as hs
from hybrid_ssm.data.ema.toy_speech import CHANNELS
from tests.tasks.inversion.jmls.cases import rmse, trained, truth

STEMS = ["toy_010", "toy_020"]


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize("config", ["inversion_jmls", "inversion_phones"])
def test_the_files_written_reproduce_the_test_score(config, corpus, command, tmp_path):
    checkpoint, scores = trained(config, corpus)
    audio = [shutil.copy(corpus / f"{stem}.wav", tmp_path) for stem in STEMS]
    labels = ["--labels", corpus] if config == "inversion_phones" else []
    command("invert", checkpoint, *audio, "--out", tmp_path / "out", *labels)
    paths = [tmp_path / "out" / f"{stem}.csv" for stem in STEMS]
    header = paths[0].read_text().splitlines()[0].split(",")
    assert header == ["time", *CHANNELS, *(f"{channel}_std" for channel in CHANNELS)]
    means = np.concatenate([table(path)[:, 1:5] for path in paths])
    positions = np.concatenate([truth(corpus)[stem] for stem in STEMS])
    assert rmse(means, positions) == pytest.approx(scores["test/rmse"], abs=1e-4)


def test_method_format_and_plot(corpus, command, tmp_path):
    checkpoint, audio = trained("inversion_jmls", corpus)[0], corpus / "toy_010.wav"
    options = "--method=gpb2-filter", "--format=npy", "--plot"
    command("invert", checkpoint, audio, "--out", tmp_path, *options)
    track = hs.load(checkpoint).invert(audio, method="gpb2-filter")
    expected = np.column_stack([track.times, track.means, track.stds])
    assert np.allclose(np.load(tmp_path / "toy_010.npy"), expected)
    assert (tmp_path / "toy_010.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--labels=.", "a jmls model takes no --labels"),
        ("--method=rts", "choose from imm-smoother"),
    ],
)
def test_an_option_that_the_model_cannot_use_is_one_error(option, cause, corpus, command, tmp_path):
    checkpoint = trained("inversion_jmls", corpus)[0]
    audio = [corpus / f"{stem}.wav" for stem in STEMS]
    [line] = command(
        "invert", checkpoint, *audio, "--out", tmp_path, option, fails=True
    ).err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_bad_files_are_named_and_the_good_one_is_finished(corpus, command, tmp_path):
    for number in range(1, 6):
        shutil.copy(corpus / f"toy_{number:03}.wav", tmp_path)
    shutil.copy(corpus / "toy_001.lab", tmp_path)
    (tmp_path / "toy_003.lab").write_text("sil a zh sil")
    (tmp_path / "toy_004.lab").write_text("a i " * 200)
    (tmp_path / "toy_005.lab").write_text("a i")
    (tmp_path / "toy_005.wav").write_text("not audio")
    checkpoint, audio = trained("inversion_phones", corpus)[0], sorted(tmp_path.glob("*.wav"))
    options = "--out", tmp_path / "out", "--labels", tmp_path
    lines = command("invert", checkpoint, *audio, *options, fails=True).err.splitlines()
    causes = [
        "toy_002.wav: no label file",
        "toy_003.lab: the model has no phone 'zh'",
        "toy_004.lab: its 400 phones",
        "toy_005.wav: ",
        "4 of 5 files failed",
    ]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["toy_001.csv"]


@pytest.mark.parametrize(("name", "suffix"), [("praat", ".Collection"), ("mat", ".mat")])
def test_the_formats_of_praat_and_mview(name, suffix, corpus, command, tmp_path):
    checkpoint, audio = trained("inversion_jmls", corpus)[0], corpus / "toy_010.wav"
    assert suffix in command("invert", checkpoint, audio, "--out", tmp_path, "--format", name).out
    written, expected = tmp_path / f"toy_010{suffix}", tmp_path / f"python/toy_010{suffix}"
    hs.load(checkpoint).invert(audio).save(expected, audio)
    assert written.read_bytes()[128:] == expected.read_bytes()[128:]  # a .mat starts with its date
