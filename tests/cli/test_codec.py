import re

import numpy as np
import pytest
import soundfile
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hybrid_ssm.cli.main import main
from tests.tasks.coding.cases import DECODERS, snr, speech

SAMPLES = speech(seed=100)[0]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("codec")
    for number in range(6):
        soundfile.write(folder / f"take_{number}.flac", speech(number)[0], 8000)
    settings = ["--model.modes=6", "--trainer.max_epochs=2", "--data.val=[]"]
    main(
        ["train", "--config=codec_dpcm", f"--data.root={folder}", f"--out={folder}/run", *settings]
    )
    return folder / "run"


@pytest.fixture
def codec(run, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", SAMPLES, 8000)
    return lambda *more, **options: command(
        "codec", run / "checkpoints/last.ckpt", *more, **options
    )


def printed(outcome):
    return {name: float(value) for name, value in re.findall(r"(.+): ([-\d.]+)", outcome.out)}


def test_a_clean_channel_returns_the_file_bit_for_bit(codec):
    scores = printed(codec("in.wav", "--out=out.wav"))
    assert scores == {"SNR": 120, "segmental SNR": 35, "spectral distortion": 0}
    assert (soundfile.read("out.wav")[0] == soundfile.read("in.wav")[0]).all()


@pytest.mark.parametrize("decoder", DECODERS)
def test_the_printed_snr_is_that_of_the_file_and_follows_the_seed(codec, decoder):
    arguments = "in.wav", "--channel-noise=2", f"--decoder={decoder}"
    scores = printed(codec(*arguments, "--out=out.wav"))
    measured = snr(soundfile.read("out.wav")[0], soundfile.read("in.wav")[0])
    assert scores["SNR"] == pytest.approx(measured, abs=0.02)
    assert printed(codec(*arguments)) == scores != printed(codec(*arguments, "--seed=1"))


@pytest.mark.parametrize("rate", [6000, 16000, 44100])
@pytest.mark.parametrize("length", [1, 2, 4999])
def test_the_output_has_the_rate_length_and_level_of_the_input(codec, rate, length):
    tone = 1e-6 * np.cos(2 * np.pi * 300 * np.arange(length) / rate)
    soundfile.write("in.wav", np.stack([tone, tone], 1), rate, "FLOAT")
    codec("in.wav", "--out=out.wav")
    decoded, found = soundfile.read("out.wav")
    assert (found, len(decoded)) == (rate, length)
    assert snr(decoded, tone) > (25 if length > 2 else 0)


def test_silence_stays_silent_and_has_no_scores(codec):
    soundfile.write("in.wav", np.zeros(800), 8000)
    assert "silent" in codec("in.wav", "--out=out.wav", "--channel-noise=1").out
    assert not soundfile.read("out.wav")[0].any()


@pytest.mark.parametrize("noise", [0, 0.8])
def test_the_receiver_reports_the_noise_that_it_finds(codec, noise):
    scores = printed(codec("in.wav", f"--channel-noise={noise}", "--estimate-channel"))
    assert scores["estimated channel noise"] == pytest.approx(noise, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.wav", "missing.wav: No such file"),
        ("in.wav --out=in.wav --overwrite", "is an input"),
        ("in.wav --out=old.wav", "exists already"),
        ("old.wav", "old.wav: not readable as audio"),
        ("in.wav --out=out.mp3", "--out: expected the name of a .wav file"),
        ("in.wav --channel-noise=-1", "noise: expected a standard deviation"),
        ("in.wav --excitation-noise=nan", "noise: expected a standard deviation"),
        ("in.wav --lag=80", "lag: expected 0 to 1 seconds"),
        ("in.wav --viterbi", "--viterbi: not an option of a dpcm model"),
    ],
)
def test_bad_input_gets_one_line(codec, tmp_path, arguments, cause):
    (tmp_path / "old.wav").write_text("not audio")
    lines = codec(*arguments.split(), fails=True).err.splitlines()
    assert len(lines) == 1
    assert cause in lines[0]


def test_tensorboard_gets_audio_of_every_decoder(run):
    tags = EventAccumulator(str(run)).Reload().Tags()
    versions = "original", "clean_channel", *DECODERS
    assert set(tags["audio"]) == {f"test_audio/{version}" for version in versions}
    assert set(tags["images"]) == {"test/predictors", "test/errors"}
