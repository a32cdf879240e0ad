"""Each example, copied to an empty folder: as a script, and through the commands."""

import json
import re
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybrid_ssm as hs
from hybrid_ssm.training import System

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

EXAMPLES = Path(__file__).parents[2] / "examples"
LAST = "checkpoints/last.ckpt"
CLASSES = {
    "level": ("level.Level", "level.Runs"),
    "camera": ("camera.Tracker", "camera.Films"),
    "dynamics": ("dynamics.Learned", "dynamics.Swings"),
    "recurrent": ("recurrent.Recurrent", "mocha"),
}


@pytest.fixture(autouse=True)
def copied(own_folder, monkeypatch):
    monkeypatch.setattr(System, "board", None)
    for name in CLASSES:
        shutil.copy(EXAMPLES / f"{name}.py", own_folder)


def printed(name, capsys):
    runpy.run_path(f"{name}.py", run_name="__main__")
    lines = [line for line in capsys.readouterr().out.splitlines() if re.match("Q|RMSE|val", line)]
    return [float(number) for number in re.findall(r"\d+\.\d+", lines[-1])]


def test_level_finds_its_variances(capsys):
    Q, _, R = printed("level", capsys)
    assert pytest.approx((0.25, 1), rel=0.1) == (Q, R)


def test_camera_follows_the_bead(capsys):
    error, swing = printed("camera", capsys)
    assert error < 0.3 * swing  # single pictures, four in ten of them empty, leave 0.63


def test_dynamics_learns_to_forecast(capsys):
    error, swing = printed("dynamics", capsys)
    assert error < 0.2 * swing


def test_recurrent_inverts_simulated_speech(capsys):
    assert printed("recurrent", capsys)[0] < 1.5


@pytest.mark.parametrize("name", CLASSES)
def test_it_trains_logs_resumes_and_loads(name, command, corpus):
    system, data = CLASSES[name]
    train = ["train", "--system", system, "--datamodule", data]
    train += [f"--data.root={corpus}"] * (data == "mocha")
    command(*train, "--trainer.max_epochs=3", "--out=whole")
    command(*train, "--trainer.max_epochs=2", "--out=parts")
    command("train", "--resume=parts", "--trainer.max_epochs=3")
    whole, parts = (hs.load(Path(run, LAST), system).state_dict() for run in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)

    logs, scores = EventAccumulator("parts").Reload(), Path("whole/metrics.json").read_text()
    tag = next(key for key in json.loads(scores) if key.startswith("val/"))
    assert [event.step for event in logs.Scalars(tag)] == [1, 2, 3]
    assert logs.Scalars(tag)[-1].value == pytest.approx(json.loads(scores)[tag], rel=1e-6)
