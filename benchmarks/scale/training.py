"""Training under kills, and on a corpus ten times as large."""

import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.scale.processes import forked, measured
from hybrid_ssm.data.folders import find_recordings
from hybrid_ssm.formats.audio.reader import read_original

LAST = "checkpoints/last.ckpt"


def kills(train: list[str], root: Path, folder: Path, count: int = 20) -> None:
    """Kill runs at random moments, from their first file on. Each must resume to the same end."""

    def start(name: str) -> int:
        os.environ["HYBRID_SSM_CACHE"] = str(folder / f"cache-{name}")
        return forked(*train, "--out", folder / name, "--resume", folder / name)

    def result(name: str) -> tuple[str, dict[str, bytes]]:
        state = _checkpoint(folder / name)["state_dict"]
        scores = (folder / name / "metrics.json").read_text()
        return scores, {key: value.numpy().tobytes() for key, value in state.items()}

    whole = os.wait4(start("whole"), 0)[2]
    draw, epochs, same = random.Random(0), [], 0
    while len(epochs) < count:
        pid, moment = start("killed"), draw.uniform(0, whole.ru_utime + whole.ru_stime)
        while _cpu_seconds(pid) < moment:
            time.sleep(0.002)
        os.kill(pid, signal.SIGKILL)
        if os.WIFSIGNALED(os.waitpid(pid, 0)[1]):  # else it had finished, and does not count
            saved = (folder / "killed" / LAST).exists()
            epochs.append(_checkpoint(folder / "killed")["epoch"] + 1 if saved else 0)
            same += not os.waitpid(start("killed"), 0)[1] and result("killed") == result("whole")
        for name in ("killed", "cache-killed"):
            shutil.rmtree(folder / name, ignore_errors=True)
    print(f"kills: {same} of {count} resumed to the same bits; epochs saved: {sorted(epochs)}")
    if same < count:
        raise SystemExit("a run ended differently")


def growth(train: list[str], root: Path, folder: Path) -> None:
    """Ten copies of the corpus, each with its own faint noise, so that the cache saves nothing."""
    costs, noise = [], np.random.default_rng(0)
    for copies in (1, 10):
        corpus = folder / f"corpus-{copies}"
        for copy in range(copies):
            for recording in find_recordings(root)[0]:
                path = corpus / str(copy) / recording.audio.relative_to(root)
                path.parent.mkdir(parents=True, exist_ok=True)
                samples, rate = read_original(recording.audio)
                soundfile.write(path, samples + noise.normal(0, 3e-5, len(samples)), int(rate))
                for other in filter(None, (recording.articulation, recording.labels)):
                    path.with_name(other.name).symlink_to(other.resolve())
        fixed = f"--data.root={corpus}", "--model.patience=0"
        costs.append(cost := measured(*train, *fixed, "--out", folder / f"growth-{copies}"))
        print(f"growth: {copies} x the corpus, {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    seconds, memory = np.divide(costs[1], costs[0])
    print(f"growth: {seconds:.1f} x the time, {memory:.2f} x the memory")


def _checkpoint(run: Path) -> dict:
    from hybrid_ssm.training.checkpoint import read_checkpoint

    return read_checkpoint(run / LAST)


def _cpu_seconds(pid: int) -> float:
    """So far, or infinity once it has ended. A busy machine stretches the clock, but not this."""
    state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return np.inf if state == "Z" else sum(map(int, fields[10:12])) / os.sysconf("SC_CLK_TCK")
