"""Jobs that are stopped, and jobs on two machines, with tiny models on generated data.

``signals`` sends SIGTERM at random moments, and resumes. ``nodes`` runs torchrun as two machines.
Needs Linux, and uses only its loopback. The status is 1 if a run hangs or ends differently.
"""

import argparse
import io
import os
import random
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import NoReturn

import torch
from lightning import Callback, Trainer

from hybrid_ssm.cli.main import launch, main
from hybrid_ssm.data.ema.toy_speech import write_corpus
from hybrid_ssm.training.checkpoint import read_checkpoint

EPOCHS = 4
HANG = 120  # seconds after which a stopped job counts as hung
SYSTEMS = {
    "lds": "--config=lds",
    "jmls": "--config=inversion_jmls --data.root={corpus} --data.batch_size=3 --model.modes=4 "
    "--model.ensemble=1 --model.patience=9",
    "hybrid": "--config=inversion_hybrid --data.root={corpus} --data.batch_size=3 --model.width=8 "
    "--data.front_end.cepstra=6 --model.dilations=[1,2] --model.chains=5 --model.modes=2",
}
LAUNCHERS = {
    "one": "one process",
    "two": "two processes, of which one or both get the signal",
    "devices": "--trainer.devices 2",
    "torchrun": "torchrun --nproc-per-node 2",
}


class Marks(Callback):
    """Writes ( where an epoch starts, and ) where it has been validated and will be saved."""

    def on_train_epoch_start(self, trainer: Trainer, _: object) -> None:
        self._write(trainer, "(")

    def on_train_epoch_end(self, trainer: Trainer, _: object) -> None:
        self._write(trainer, ")")

    def _write(self, trainer: Trainer, mark: str) -> None:
        if trainer.is_global_zero:
            with Path(trainer.default_root_dir, "marks").open("a") as file:
                file.write(mark)


class Job:
    """A command that starts the run in ``out``, or resumes it.

    The launchers ``one`` and ``two`` fork this process, which spares the imports.
    """

    def __init__(self, launcher: str, train: list[str], out: Path) -> None:
        self.launcher, self.out, self.log = launcher, out, out.with_suffix(".log")
        train = [*train, f"--out={out}", f"--resume={out}"]
        train += ["--trainer.callbacks=benchmarks.jobs.Marks"]
        with socket.create_server(("127.0.0.1", 0)) as free:
            os.environ["MASTER_PORT"] = port = str(free.getsockname()[1])
        torchrun = ["-m", "torch.distributed.run", f"--master-port={port}"]
        torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1"]
        ours = ["-m", "hybrid_ssm", *train]
        commands = {
            "devices": [[*ours, "--trainer.devices=2"]],
            "torchrun": [[*torchrun, "--nproc-per-node=2", *ours]],
            "nodes": [[*torchrun, "--nnodes=2", f"--node-rank={n}", *ours] for n in (0, 1)],
        }
        self.started = []
        with self.log.open("w") as log:
            for rank in range(2 if launcher in ("two", "nodes") else 1):
                if not (pid := os.fork()):
                    os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
                    if launcher in commands:
                        os.execv(sys.executable, [sys.executable, *commands[launcher][rank]])
                    _run_as(rank if launcher == "two" else None, train)
                self.started.append(pid)

    @property
    def marks(self) -> str:
        return (self.out / "marks").read_text() if (self.out / "marks").exists() else ""

    def reach(self, marks: int) -> float:
        """Wait for this many marks, and return the time."""
        while len(self.marks) < marks:
            if not any(map(_lives, self.started)) and len(self.marks) < marks:
                sys.exit(f"a job failed:\n{self.log.read_text()}")
            time.sleep(0.005)
        return time.monotonic()

    def terminate(self, draw: random.Random) -> float:
        """Send SIGTERM, and return the seconds until no process of the job is left."""
        everyone = list(self.started)
        everyone += [
            int(path.name)
            for path in Path("/proc").glob("[0-9]*")
            if _state_and_parent(int(path.name))[1] in self.started
        ]
        choices = [everyone, *([each] for each in everyone)]
        sent = time.monotonic()
        for pid in self.started if self.launcher == "torchrun" else draw.choice(choices):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        while any(map(_lives, everyone)) and time.monotonic() - sent < HANG:
            time.sleep(0.02)
        seconds = time.monotonic() - sent
        for pid in filter(_lives, everyone):
            os.kill(pid, signal.SIGKILL)
        return seconds

    def statuses(self) -> tuple[int, ...]:
        return tuple(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in self.started)

    def result(self) -> tuple[dict, str]:
        """The parameters and the scores, once it has ended."""
        if any(self.statuses()):
            sys.exit(f"a job failed:\n{self.log.read_text()}")
        state = read_checkpoint(self.out / "checkpoints/last.ckpt")["state_dict"]
        return state, (self.out / "metrics.json").read_text()


def signals(name: str, train: list[str], launcher: str, count: int, folder: Path) -> bool:
    """Each signal comes at a random time after the start of a random epoch."""
    whole = Job(launcher, train, folder / f"{name}-{launcher}")
    epoch = abs(whole.reach(3) - whole.reach(2 * EPOCHS)) / (EPOCHS - 1)
    state, scores = whole.result()
    draw, seconds, loads = random.Random(0), [], []
    statuses, inside, same, tracebacks = Counter(), 0, 0, 0
    for _ in range(count):
        job = Job(launcher, train, folder / "stopped")
        job.reach(2 * draw.randrange(EPOCHS) + 1)
        time.sleep(draw.uniform(0, epoch))
        inside += job.marks.endswith("(")
        seconds.append(job.terminate(draw))
        loads.append(os.getloadavg()[0])
        statuses[job.statuses()] += 1
        tracebacks += "Traceback" in job.log.read_text()
        resumed, resumed_scores = Job(launcher, train, job.out).result()
        same += _distance(resumed, state) == 0 and resumed_scores == scores
        shutil.rmtree(job.out)
    print(
        f"{name}, {LAUNCHERS[launcher]}: {count} signals, {inside} inside an epoch; "
        f"the slowest ended in {max(seconds):.2f} s, at loads of {min(loads):.0f} to "
        f"{max(loads):.0f}; {same} resumed to the same bits; {tracebacks} tracebacks; "
        f"statuses {dict(statuses)}",
        flush=True,
    )
    return same == count and max(seconds) < HANG


def nodes(name: str, train: list[str], folder: Path) -> bool:
    """Two torchruns, each a machine with one process, against one process alone."""
    one, two = (Job(how, train, folder / f"{name}.{how}.run").result() for how in ("one", "nodes"))
    distance = _distance(one[0], two[0])
    print(f"{name}, two nodes against one process: parameters differ by {distance:.1e} at most")
    return distance < (1e-4 if name == "hybrid" else 1e-8)


def _run_as(rank: int | None, train: list[str]) -> NoReturn:
    """Be the command, alone or as one of the two processes that a launcher has started."""
    if rank is not None:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), TORCHELASTIC_RUN_ID="jobs")
        os.environ.update(WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    sys.argv, status = ["hybrid-ssm", *train], 1
    try:
        launch()
        status = 0
    except SystemExit as end:
        print(end.code, file=sys.stderr)
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(status)


def _state_and_parent(pid: int) -> tuple[str, int]:
    with suppress(OSError, ValueError):
        state, parent, *_ = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return state, int(parent)
    return "Z", 0


def _lives(pid: int) -> bool:
    return _state_and_parent(pid)[0] != "Z"


def _distance(ours: dict, theirs: dict) -> float:
    gaps = [(ours[key].double() - value.double()).abs() for key, value in theirs.items()]
    return max(float(gap.nan_to_num(1).max()) for gap in gaps if gap.numel())


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.jobs", description=__doc__)
    parser.add_argument("measure", choices=["signals", "nodes"])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=["lds", "hybrid"])
    parser.add_argument("--launchers", nargs="+", choices=LAUNCHERS, default=["one", "two"])
    parser.add_argument("--count", type=int, default=20, help="signals for each pair of those")
    options, rest = parser.parse_known_args()
    met = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        os.environ.update(HYBRID_SSM_CACHE=f"{folder}/cache", OMP_NUM_THREADS="1")
        os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
        torch.set_num_threads(1)
        write_corpus(folder / "corpus", utterances=10, phones=4)
        for name in options.systems:
            settings = [word.format(corpus=folder / "corpus") for word in SYSTEMS[name].split()]
            train = ["train", *settings, f"--trainer.max_epochs={EPOCHS}", *rest]
            with redirect_stdout(io.StringIO()):  # imports all that the forks will need
                main([*train, "--trainer.max_epochs=1", f"--out={folder / name}"])
            if options.measure == "nodes":
                met.append(nodes(name, train, folder))
                continue
            met += [signals(name, train, how, options.count, folder) for how in options.launchers]
    sys.exit(0 if all(met) else "a run hung, or ended differently")
