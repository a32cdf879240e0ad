"""Checkpoints and configs from every release still load, with the same outputs, and train on."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import hybrid_ssm as hs
from hybrid_ssm.training.system import System

HERE = Path(__file__).parent
RUNS = sorted(HERE.glob("format_*/*"))

each_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")


def test_every_system_has_a_stored_run():
    kept = {run.name for run in RUNS}
    assert kept == {path.stem for path in HERE.parent.glob("tiny/[!_]*.py")}


@each_run
def test_the_outputs_are_the_same(run, tmp_path):
    outputs = import_module(f"tests.tiny.{run.name}").outputs(hs.load(run / "last.ckpt"), tmp_path)
    with np.load(run / "outputs.npz") as expected:
        assert expected.files
        for name, value in expected.items():
            if value.dtype.kind == "f":
                np.testing.assert_allclose(outputs[name], value, atol=1e-4 * abs(value).max())
            else:
                np.testing.assert_array_equal(outputs[name], value)


@each_run
def test_training_goes_on_from_the_config_and_the_checkpoint(run, command, tmp_path, monkeypatch):
    monkeypatch.setattr(System, "board", None)
    (tmp_path / "corpus").mkdir()
    arguments = import_module(f"tests.tiny.{run.name}").arguments(tmp_path / "corpus")
    folders = "--data.root=", "--data.ssl.model="
    moved = [word for word in map(str, arguments) if word.startswith(folders)]
    stored = "--config", run / "config.yaml", "--resume", run / "last.ckpt"
    command("train", *stored, *moved, "--trainer.max_epochs=3", "--out", tmp_path / "run")
    assert hs.load(tmp_path / "run/checkpoints/last.ckpt").name == hs.load(run / "last.ckpt").name
