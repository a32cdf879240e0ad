"""What must hold for every system, on the tiny run of each in tests/tiny."""

import json
import os
import socket
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.training.checkpoint import read_checkpoint
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.system import System

ROOT = Path(__file__).parents[2]
NAMES = sorted(path.stem for path in ROOT.glob("tests/tiny/[!_]*.py"))
LAST = "checkpoints/last.ckpt"

# Splits of five utterances and of one, and batches with fewer utterances than processes.
UNEVEN = ["--data.test=*1", "--data.val=*2", "--data.batch_size=2"]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(System, "board", None)


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    @cache
    def of(name):
        if name == "uneven":
            return [*of("inversion_jmls"), *UNEVEN]
        tiny = import_module(f"tests.tiny.{name}").arguments(tmp_path_factory.mktemp(name))
        return ["train", *map(str, tiny), "--trainer.max_epochs=3"]

    return of


@pytest.fixture(scope="module")
def reference(arguments, tmp_path_factory):
    """The folder of three epochs in one go, in one process."""

    @cache
    def of(name):
        out = tmp_path_factory.mktemp("reference")
        main([*arguments(name), f"--out={out}"])
        return out

    return of


@pytest.fixture(scope="module")
def distributed(arguments, tmp_path_factory):
    """A folder with the same runs by two processes, started as torchrun starts two machines."""
    folder = tmp_path_factory.mktemp("distributed")
    jobs = {name: [*arguments(name), f"--out={folder / name}"] for name in [*NAMES, "uneven"]}
    jobs["first"] = [*arguments("uneven"), "--trainer.max_epochs=2", f"--out={folder / 'resumed'}"]
    jobs["resumed"] = ["train", f"--resume={folder / 'resumed'}", "--trainer.max_epochs=3"]
    own = "--system=tests.training.plain.Mean", "--datamodule=tests.training.plain.Seven"
    jobs["plain"] = ["train", *own, "--trainer.max_epochs=1", f"--out={folder / 'plain'}"]
    jobs["unequal"] = [*arguments("lds"), "--data.test=run_{rank}", f"--out={folder / 'unequal'}"]
    (folder / "jobs.json").write_text(json.dumps(jobs))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "TORCHELASTIC_RUN_ID": "test"}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0"}
    shared |= {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.training.worker", folder / "jobs.json"],
            env=os.environ | shared | {"RANK": rank, "GROUP_RANK": rank, "OMP_NUM_THREADS": "1"},
            cwd=ROOT,
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=900) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return folder


def scores(folder):
    return json.loads((folder / "metrics.json").read_text())


def assert_same_run(folder, expected, tolerance):
    ours, theirs = (read_checkpoint(each / LAST) for each in (folder, expected))
    torch.testing.assert_close(
        ours["state_dict"], theirs["state_dict"], rtol=tolerance, atol=tolerance
    )
    assert ours["global_step"] == theirs["global_step"]
    assert scores(folder) == pytest.approx(scores(expected), rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_two_epochs_and_one_more_equal_three(name, arguments, reference, command, tmp_path):
    command(*arguments(name), "--trainer.max_epochs=2", "--out", tmp_path)
    command("train", "--resume", tmp_path / LAST, "--trainer.max_epochs=3")
    assert_same_run(tmp_path, reference(name), tolerance=0)


@pytest.mark.parametrize("name", NAMES)
def test_a_reloaded_checkpoint_gets_the_logged_scores(name, reference, command, tmp_path):
    logged = {k: v for k, v in scores(reference(name)).items() if k.startswith("test/")}
    assert logged
    command("evaluate", reference(name) / LAST, "--out", tmp_path / "metrics.json")
    assert scores(tmp_path) == pytest.approx(logged, rel=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_two_processes_equal_one(name, distributed, reference):
    system, refusal = hs.load(reference(name) / LAST), distributed / f"{name}.refusal"
    if refusal.exists():
        # Only a learner that takes the utterances in turn may refuse, and it names another.
        assert not isinstance(system, EMSystem) and not system.automatic_optimization
        assert "gauss" in refusal.read_text().lower()
    else:
        tolerance = 1e-4 if system.automatic_optimization else 1e-8
        assert_same_run(distributed / name, reference(name), tolerance)


@pytest.mark.parametrize("run", ["uneven", "resumed"])
def test_idle_processes_count_nothing_twice(run, distributed, reference):
    assert_same_run(distributed / run, reference("uneven"), tolerance=1e-8)


def test_a_plain_loader_counts_nothing_twice(distributed):
    expected = {"val/log_likelihood": -4, "test/log_likelihood": -4, "train/log_likelihood": -13}
    assert scores(distributed / "plain").items() >= expected.items()


def test_processes_with_different_jobs_are_refused(distributed):
    assert "process 1 differs from the first" in (distributed / "unequal.refusal").read_text()


def test_training_gives_no_warning(arguments, tmp_path, recwarn):
    main([*arguments("uneven"), f"--out={tmp_path}"])
    assert not [str(w.message) for w in recwarn if issubclass(w.category, UserWarning)]


def test_em_does_not_depend_on_the_batches(arguments, reference, command, tmp_path):
    command(*arguments("uneven"), "--data.batch_size=5", "--data.num_workers=2", "--out", tmp_path)
    ours, theirs = (hs.load(each / LAST).state_dict() for each in (tmp_path, reference("uneven")))
    torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-8)
