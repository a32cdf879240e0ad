"""The example of the first release's docs, word for word, and a checkpoint that it wrote there."""

import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import hybrid_ssm as hs
from hybrid_ssm.training import System

STORED = Path(__file__).with_name("framewise")


@pytest.fixture(autouse=True)
def copied(own_folder, monkeypatch):
    monkeypatch.setattr(System, "board", None)
    shutil.copy(STORED / "framewise.py", own_folder)


def test_it_trains_and_inverts(command, corpus):
    config = "system: framewise.Framewise\ndatamodule: mocha\ntrainer:\n  max_epochs: 1\n"
    Path("framewise.yaml").write_text(config)
    command("train", "--config=framewise.yaml", "--data.root", corpus, "--out=run")
    last, own = "run/checkpoints/last.ckpt", "--system=framewise.Framewise"
    command("invert", last, corpus / "toy_001.wav", "--out=tracks", own)
    assert Path("tracks/toy_001.csv").exists()
    assert hs.load(last, "framewise.Framewise").scores["val/correlation"] > 0.7


def test_its_checkpoint_gives_the_same_trajectories():
    system = hs.load(STORED / "last.ckpt", "framewise.Framewise")
    track = system.invert((np.random.default_rng(0).normal(size=4000), 16000))
    with np.load(STORED / "outputs.npz") as expected:
        np.testing.assert_allclose(track.means, expected["means"], atol=1e-6)
        np.testing.assert_allclose(track.stds, expected["stds"], atol=1e-6)


@pytest.mark.parametrize(
    "path",
    [
        "data.audio.AudioDataModule",
        "data.aurora2.Aurora2DataModule",
        "data.base.DataModule",
        "data.hdm.HDMDataModule",
        "data.mocha.MochaDataModule",
        "data.series.SeriesDataModule",
        "systems.base.System",
        "systems.celp.CELP",
        "systems.digit_recognizer.DigitRecognizer",
        "systems.dpcm.DPCM",
        "systems.enhancer.Enhancer",
        "systems.hdm_ekf.HDMEKF",
        "systems.hdm_em.HDMEM",
        "systems.hdm_gauss_newton.HDMGaussNewton",
        "systems.hybrid.Hybrid",
        "systems.jmls.JMLS",
        "systems.lds.LDS",
        "systems.phone_jmls.PhoneJMLS",
        "systems.recursive.RecursiveSystem",
        "systems.vocoder.Vocoder",
    ],
)
def test_a_class_is_still_at_its_released_path(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(f"hybrid_ssm.{module}"), name).__name__ == name
