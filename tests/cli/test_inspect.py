import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from hybrid_ssm.formats.tables.est import parse_est, write_est

STORED = Path(__file__).parents[1] / "released"


def rewrite(path, change):
    times, channels, values = parse_est(path.read_bytes())
    values = change(values)
    write_est(path, times[1] * np.arange(len(values)), channels, values)


def pasted(report):
    return shlex.split(report.partition("settings to paste:")[2])


def test_a_sound_corpus_has_no_complaints(corpus, command):
    report = command("inspect", corpus).out
    for fact in ("20 pairs", "20 with labels", "16000 Hz", "200 Hz", "tb_x"):
        assert fact in report
    assert "warning" not in report


def test_every_fault_of_a_corpus_is_named_at_once(corpus, command, tmp_path):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    (root / "toy_001.ema").unlink()
    (root / "toy_002.wav").unlink()
    (root / "toy_003.wav").write_bytes((root / "toy_003.wav").read_bytes()[:5000])
    (root / "toy_004.lab").write_text("0 1 a\nb")
    rewrite(root / "toy_005.ema", lambda values: values / 100)
    rewrite(root / "toy_006.ema", lambda values: np.tile(values, (2, 1)))
    rewrite(root / "toy_007.ema", lambda values: values[:-20])
    rewrite(root / "toy_008.ema", lambda values: values * [1, 1, np.nan, 1])
    for number in range(17, 21):
        rewrite(root / f"toy_0{number}.ema", lambda values: np.add(values, [1500, 0, 0, 0]))

    _, report, errors = command("inspect", root, fails=True)
    assert sorted(line.split("toy_00")[1][0] for line in errors.splitlines()) == list("356")
    report = " ".join(report.split())
    assert "no articulography of the same stem: toy_001.wav" in report
    assert "no audio of the same stem: toy_002.ema" in report
    assert "toy_004.lab: line 2" in report
    assert "toy_007 (-100 ms)" in report
    assert "toy_008 (tt_y, 100.0%)" in report
    assert "shifted coils in 4" in report and "toy_017 toy_018 toy_019 toy_020" in report
    command("inspect", root, *pasted(report)[2:])


def test_options_say_what_a_matrix_does_not(command, tmp_path):
    np.save(tmp_path / "a.npy", np.sin(np.arange(300)).reshape(100, 3))
    assert "100 rows of 3" in command("inspect", tmp_path / "a.npy").out
    options = "--data.ema.rate=100", "--data.ema.unit=cm", "--data.ema.names=[tt]"
    assert "by default: tt_x tt_y tt_z" in command("inspect", tmp_path / "a.npy", *options).out


@pytest.mark.parametrize(
    ("name", "fact"),
    [
        ("ag50x/0023.pos", "AG501, 896 frames at 250 Hz"),
        ("est/arctic_a0001.f0", "2278 rows of 1"),
        ("est/arctic_a0001.lpc", "461 rows of 17"),
        ("haskins/F01_B01_S01_R01_N.mat", "29 segments"),
        ("htk/aligned.mlf", "3 utterances"),
        ("htk/arctic_a0001.mfcc", "MFCC_E, 2278 frames of 13"),
        ("sphere/kdt_001.wav", "NIST PCM_16, 1 channel, 16000 Hz"),
        ("ndi/knight_occlusal_001.tsv", "400 frames at 200.2 Hz, 2.00 s, read in mm, 11 of 16"),
        ("ndi", "--data.audio_channel 1"),
        ("ndi", "NDI Wave leaves head motion"),
        ("mocha", "ascii/fsew0_001 (-286 ms)"),
    ],
)
def test_real_files_are_described(name, fact, data, command):
    assert fact in command("inspect", data / "formats" / name).out


@pytest.mark.parametrize("name", ["htk/not-htk.sphinx.mfc", "itu/voice.src", "htk/hcopy1.conf"])
def test_what_cannot_be_known_is_refused(name, data, command):
    assert name in command("inspect", data / "formats" / name, fails=True).err


def test_the_rate_and_the_unit_are_suggested(corpus, command, tmp_path):
    for path in sorted(corpus.glob("*.ema"))[:3]:
        np.save(tmp_path / path.stem, parse_est(path.read_bytes())[2] / 1000)
        shutil.copy(path.with_suffix(".wav"), tmp_path)
    settings = pasted(command("inspect", tmp_path, fails=True).out)
    assert settings[2:] == ["--data.ema.rate", "200", "--data.ema.unit", "cm"]


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("format_*/*/last.ckpt")), ids=lambda p: p.parent.name
)
def test_every_system_s_checkpoint_is_described(path, command):
    report = command("inspect", path, "--plot").out
    assert "checkpoint of" in report and "trained on" in report


def test_a_lag_is_measured_and_drawn(corpus, command, tmp_path):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    for path in root.glob("*.wav"):
        samples, rate = soundfile.read(path)
        soundfile.write(path, np.roll(samples, round(0.18 * rate)), rate)
    assert "about 180 ms after the coils" in command("inspect", root).out
    drawing = "inspect", root / "toy_002.ema", "--plot", "--out", tmp_path
    command(*drawing)
    assert (tmp_path / "toy_002.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in command(*drawing, fails=True).err


def test_a_reader_that_leaves_early_is_no_error_to_report(corpus):
    reading, writing = os.pipe()
    os.close(reading)
    line = [sys.executable, "-m", "hybrid_ssm", "inspect", corpus / "toy_001.ema"]
    with os.fdopen(writing) as pipe:
        result = subprocess.run(line, stdout=pipe, stderr=subprocess.PIPE, cwd=STORED.parents[1])
    assert (result.returncode, result.stderr) == (141, b"")
