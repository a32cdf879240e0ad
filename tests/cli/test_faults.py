"""A kill, a request to stop, and a full disk, each in a forked run."""

import multiprocessing
import os
import signal
import sys

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.system import System

resource = pytest.importorskip("resource", reason="needs fork and signals")

LAST = "checkpoints/last.ckpt"


@pytest.fixture(scope="module")
def job(corpus):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(System, "board", None)
        sizes = "--model.modes=8", "--model.patience=0", "--trainer.max_epochs=3"
        yield ["train", "--config=inversion_jmls", f"--data.root={corpus}", *sizes]


@pytest.fixture(scope="module")
def expected(job, tmp_path_factory):
    main([*job, f"--out={(out := tmp_path_factory.mktemp('whole'))}"])
    return hs.load(out / LAST).state_dict()


def kill_while_saving():
    os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)


def ask_to_stop():
    os.kill(os.getpid(), signal.SIGTERM)


def fill_the_disk():
    """From now on a write fails once its file has 20 kB, which is part of a checkpoint."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))


def fill_the_disk_under_the_logs():
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, 600))


@pytest.mark.parametrize(
    ("fault", "epoch", "status"),
    [
        (kill_while_saving, 0, -9),
        (kill_while_saving, 2, -9),
        (ask_to_stop, 1, 143),
        (fill_the_disk, 1, 1),
        (fill_the_disk_under_the_logs, 2, 1),
    ],
)
def test_a_run_resumes_to_the_same_end(fault, epoch, status, job, expected, command, tmp_path):
    def faulty_run():
        torch.set_num_threads(1)
        learn = EMSystem.training_step

        def learn_after_fault(system, batch, index):
            if system.current_epoch == epoch:
                fault()
            learn(system, batch, index)

        EMSystem.training_step = learn_after_fault
        sys.stderr = (tmp_path / "errors").open("w", buffering=1)
        main([*job, f"--out={tmp_path}/run"])

    process = multiprocessing.get_context("fork").Process(target=faulty_run, daemon=True)
    process.start()
    process.join(300)
    errors = (tmp_path / "errors").read_text()
    assert process.exitcode == status and "Traceback" not in errors, errors
    assert (status == 1) == (f"error: {tmp_path}/run" in errors and "File too large" in errors)
    assert (tmp_path / "run" / LAST).exists() == (epoch > 0)

    command("train", "--resume", tmp_path / "run" / LAST)
    torch.testing.assert_close(
        hs.load(tmp_path / "run" / LAST).state_dict(), expected, rtol=1e-9, atol=1e-9
    )
    assert not list(tmp_path.rglob("*.partial"))
