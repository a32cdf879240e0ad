"""A kill, a request to stop, and a full disk, each in a forked run."""

import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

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


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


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
        (press_ctrl_c, 0, 130),
        (fill_the_disk, 1, 1),
        (fill_the_disk_under_the_logs, 2, 1),
    ],
)
def test_a_run_resumes_to_the_same_end(fault, epoch, status, job, expected, command, tmp_path):
    def faulty_run():
        torch.set_num_threads(1)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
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
    assert (status > 128) == (f"Go on with: hybrid-ssm train --resume {tmp_path}/run" in errors)
    assert (tmp_path / "run" / LAST).exists() == (epoch > 0)

    command("train", "--resume", tmp_path / "run" / LAST)
    torch.testing.assert_close(
        hs.load(tmp_path / "run" / LAST).state_dict(), expected, rtol=1e-9, atol=1e-9
    )
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_command_that_never_comes_back_to_python(number):
    code = """
import hashlib, signal
from hybrid_ssm.training.jobs.stopping import advise, stoppable, watched
signal.signal(signal.SIGINT, signal.default_int_handler)
with watched(), stoppable():
    advise("Try again.")
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 2**20)  # years, like a kernel without end
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], **pipes
    ) as p:
        try:
            p.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                p.wait(0.2)
            p.send_signal(number)
            assert p.communicate(timeout=120)[1] == "Stopped. Try again.\n"
            assert p.returncode == 128 + number
        finally:
            p.kill()
