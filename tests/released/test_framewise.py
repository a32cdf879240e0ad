"""A user's own system, and a checkpoint that it wrote in format 1."""

import shutil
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
