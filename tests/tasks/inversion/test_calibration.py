"""However training ends, the error bars are calibrated or the user is told."""

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.training.system import System
from tests.tiny._hybrid import SMALL


@pytest.fixture
def train(command, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(System, "board", None)

    def run(name, *arguments):
        settings = "--config=inversion_hybrid", "--data.root", corpus, "--model.members=1", *SMALL
        outcome = command("train", *settings, "--out", tmp_path / name, *arguments)
        return outcome, hs.load(tmp_path / name / "checkpoints/last.ckpt").calibration

    return run


@pytest.mark.parametrize("spacing", [2, 5])
def test_the_last_parameters_are_calibrated_whatever_the_spacing(train, spacing):
    (outcome, spaced), (_, every) = (
        train(f"every_{n}", "--trainer.max_epochs=3", f"--trainer.check_val_every_n_epoch={n}")
        for n in (spacing, 1)
    )
    assert (every != 1).all() and "not calibrated" not in outcome.err
    torch.testing.assert_close(spaced, every)


@pytest.mark.parametrize("cause", ["--trainer.max_steps=2", "--data.val=[]"])
def test_a_run_without_any_validation_says_so(train, cause):
    outcome, factors = train("run", "--trainer.max_epochs=2", cause)
    assert (factors == 1).all() and "not calibrated" in outcome.err
