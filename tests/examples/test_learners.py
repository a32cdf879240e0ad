"""The examples of the EKF and of EM through a network: as scripts, and through the commands."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybrid_ssm as hs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.fixture(autouse=True)
def copied(own_folder):
    shutil.copytree(Path(__file__).parents[2] / "examples", own_folder, dirs_exist_ok=True)


def printed(name, capsys):
    runpy.run_path(f"{name}.py", run_name="__main__")
    return [float(x) for x in re.findall(r"-?\d+\.\d+", capsys.readouterr().out.splitlines()[-1])]


def test_the_arm_is_learned_to_its_noise(capsys):
    error, held = printed("arm", capsys)
    assert error < 6 and 85 < held < 95


def test_the_sensors_predict_nearly_as_well_as_the_truth(capsys):
    learned, true = printed("sensor", capsys)
    assert learned > true - 0.1


def test_the_ekf_resumes_exactly_and_shows_in_tensorboard(command):
    train = ["train", "--system=arm.Arm", "--datamodule=arm.Poses", "--model.hidden=4"]
    command(*train, "--trainer.max_epochs=2", "--out=whole")
    command(*train, "--trainer.max_epochs=1", "--out=parts")
    command("train", "--resume=parts", "--trainer.max_epochs=2")
    whole, parts = (
        hs.load(f"{run}/checkpoints/last.ckpt", "arm.Arm") for run in ("whole", "parts")
    )
    torch.testing.assert_close(parts.state_dict(), whole.state_dict(), rtol=0, atol=0)
    logs = EventAccumulator("parts").Reload()
    for tag in ("val/mse", "train/mse", "train/noise_std"):
        first, second = (event.value for event in logs.Scalars(tag))
        assert second < first
