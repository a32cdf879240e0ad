"""The hybrid and its rivals, on the same features and splits. Other arguments go to train.

Runs that are already under --out are not repeated, so the table can be filled in parts.
"""

import argparse
import contextlib
import io
import json
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from benchmarks.inversion import classical, networks
from hybrid_ssm.data.batches import Item
from hybrid_ssm.evaluation.metrics import TrajectoryError
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.files import write_text
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.jobs.fit import train
from hybrid_ssm.training.run import Run

CLASSICAL = {"ridge": classical.ridge, "gmm-mlpg": classical.gmm_mlpg}
METHODS = [*CLASSICAL, networks.BLSTM.name, networks.Ablation.name, "hybrid"]


def score(invert: classical.Invert, items: Sequence[Item], channels: list[str]) -> dict[str, float]:
    metric = TrajectoryError(channels)
    for item in items:
        metric.update(torch.from_numpy(invert(item)), torch.from_numpy(item["positions"]))
    return {f"test/{name}": float(value) for name, value in metric.compute().items()}


def measure(method: str, seed: int, config: str, arguments: list[str], out: Path) -> dict:
    """One run's scores, and its CPU seconds once the features are cached."""
    system = "hybrid" if method in CLASSICAL else method
    settings = read_config(config) | {"system": system}
    run = Run("train", settings, [*arguments, f"--seed_everything={seed}"])
    data = run.datamodule
    with contextlib.redirect_stderr(io.StringIO()):
        data.setup("fit")
    start = time.process_time()
    if method in CLASSICAL:
        candidates = CLASSICAL[method](data.splits["train"], data.front_end.shift, seed)
        best = min(
            candidates, key=lambda c: score(c, data.splits["val"], data.channels)["test/rmse"]
        )
        scores = score(best, data.splits["test"], data.channels)
    else:
        shutil.rmtree(out, ignore_errors=True)  # what an interrupted run left
        with contextlib.redirect_stdout(io.StringIO()):
            train(run, config, out, None)
        scores = run.model.scores
    return scores | {"seconds": time.process_time() - start}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.inversion", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("--config", default="inversion_hybrid")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, required=True, help="one folder for each corpus")
    options, rest = parser.parse_known_args()
    rows = [["method", "RMSE (mm)", "by seed", "r", "90% coverage", "CPU s"]]
    for method in options.methods:
        runs = []
        for seed in options.seeds[:1] if method == "ridge" else options.seeds:
            folder = options.out / Path(options.config).stem / f"{method}_{seed}"
            path = folder.with_suffix(".json")
            if not path.exists():
                scores = measure(method, seed, options.config, rest, folder)
                write_text(path, json.dumps(scores | {"arguments": rest}, indent=2))
            runs.append(json.loads(path.read_text()))
            if runs[-1].pop("arguments") != rest:
                parser.error(f"{path} is from a run with other arguments: give another --out")
            print(f"{method}, seed {seed}: {runs[-1]['test/rmse']:.3f} mm", flush=True)
        mean = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
        rows.append(
            [
                method,
                f"{mean['test/rmse']:.3f}",
                " ".join(f"{run['test/rmse']:.3f}" for run in runs),
                f"{mean['test/correlation']:.3f}",
                f"{mean['test/coverage']:.1%}" if "test/coverage" in mean else "",
                f"{mean['seconds']:.0f}",
            ]
        )
    print(format_table(rows))


main()
