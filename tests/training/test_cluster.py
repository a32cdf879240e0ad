"""Launchers, precisions and devices, and plain DataLoaders on several processes."""

import os
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

import hybrid_ssm as hs
from hybrid_ssm.files import locked
from hybrid_ssm.training.devices import require_suitable
from hybrid_ssm.training.loaders import is_empty, without_repeats
from hybrid_ssm.training.run import Run


@pytest.fixture
def trainer(monkeypatch):
    """The trainer that the commands make under these variables of SLURM's."""
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def make(variables, *arguments):
        task = {"PROCID": 0, "LOCALID": 0, "NODEID": 0, "NODELIST": "127.0.0.1", "JOB_NAME": "job"}
        os.environ.update({f"SLURM_{k}": str(v) for k, v in (task | variables).items()})
        run = Run("train", {"system": "lds", "datamodule": "series"}, list(arguments))
        return run.make_trainer([], logger=False)

    return make


@pytest.mark.parametrize(
    ("variables", "devices", "nodes"),
    [
        ({"NTASKS": 4}, 4, 1),
        ({"NTASKS": 2, "NTASKS_PER_NODE": 2}, 2, 1),
        ({"NTASKS": 6, "NNODES": 2, "STEP_TASKS_PER_NODE": "3(x2)"}, 3, 2),
    ],
)
def test_the_tasks_of_srun_share_one_run(variables, devices, nodes, trainer):
    made = trainer(variables | {"STEP_ID": 0})
    assert (made.num_devices, made.num_nodes, made.world_size) == (devices, nodes, devices * nodes)
    environment = made.strategy.cluster_environment
    assert isinstance(environment, SLURMEnvironment) and not environment.auto_requeue


@pytest.mark.parametrize("variables", [{}, {"STEP_ID": 0}])
def test_one_task_starts_its_own_processes(variables, trainer):
    made = trainer(variables | {"NTASKS": 1}, "--trainer.devices=2")
    assert isinstance(made.strategy.cluster_environment, LightningEnvironment)
    assert made.world_size == 2


def test_without_srun_there_is_one_run_and_a_word_on_the_other_tasks(trainer, capsys):
    with pytest.warns(UserWarning, match="one of SLURM's 4 tasks.*srun"):
        assert trainer({"NTASKS": 4}).world_size == 1
    with pytest.raises(SystemExit):
        trainer({"NTASKS": 4, "PROCID": 1})
    assert "--trainer.devices 4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("variables", "arguments", "message"),
    [
        ({"NTASKS": 3, "NNODES": 2, "STEP_ID": 0}, [], "--ntasks-per-node"),
        ({"NTASKS": 4, "NNODES": 2, "STEP_ID": 0, "STEP_TASKS_PER_NODE": "3,1"}, [], "unevenly"),
        ({"NTASKS": 1}, ["--trainer.num_nodes=2"], "srun --nodes 2"),
    ],
)
def test_tasks_that_cannot_share_a_run_say_what_to_set(variables, arguments, message, trainer):
    with pytest.raises(hs.InputError, match=message):
        trainer(variables, *arguments)


def test_two_runs_never_write_into_one_folder(command, tmp_path):
    with locked(tmp_path):
        refusal = command("train", "--config=lds", "--out", tmp_path, fails=True)
    assert "another run" in refusal.err and not (tmp_path / "config.yaml").exists()


@pytest.mark.parametrize("precision", ["16-true", "bf16-true", "bf16-mixed", "transformer-engine"])
def test_a_precision_that_cannot_work_gets_one_line(precision, command, tmp_path):
    given = "--config=lds", f"--trainer.precision={precision}", f"--out={tmp_path}/run"
    (line,) = command("train", *given, fails=True).err.splitlines()
    assert line.startswith("error: trainer") and not (tmp_path / "run").exists()


@pytest.mark.parametrize("precision", ["32-true", "32", "64-true"])
def test_the_others_are_taken(precision, trainer):
    assert trainer({}, f"--trainer.precision={precision}").precision.startswith(precision)


def test_float64_is_refused_on_apple_gpus():
    on_mps = SimpleNamespace(root_device=torch.device("mps"))
    system = Run("train", {"system": "lds", "datamodule": "series"}, []).model
    with pytest.raises(hs.InputError, match=r"float64.*cpu"):
        require_suitable(system, SimpleNamespace(precision="32-true", strategy=on_mps))


class Descending(BatchSampler):
    def __iter__(self):
        return iter(BatchSampler(sorted(self.sampler, reverse=True), self.batch_size, False))


@pytest.mark.parametrize("size", [None, 1, 2, "sorted"])
@pytest.mark.parametrize(("count", "world"), [(7, 2), (7, 3), (1, 4), (8, 2)])
def test_a_plain_loader_gives_every_item_once_in_as_many_steps_everywhere(count, world, size):
    items, shares = torch.arange(count), []
    for rank in range(world):
        sampler = DistributedSampler(items, world, rank)
        loader = (
            DataLoader(items, batch_sampler=Descending(sampler, 2, False))
            if size == "sorted"
            else DataLoader(items, size, sampler=sampler)
        )
        shares.append(list(without_repeats(loader)))
        assert len(shares[-1]) == len(loader) == len(shares[0])
    seen = [batch.reshape(-1) for share in shares for batch in share if not is_empty(batch)]
    assert sorted(torch.cat(seen).tolist()) == items.tolist()
