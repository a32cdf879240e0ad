"""The hybrid and its rivals, on the same features and splits. Other arguments go to train.

Runs that are already under --out are not repeated, so the tables can be filled in parts.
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
from scipy import stats

from benchmarks.inversion import classical, networks
from benchmarks.inversion.conditions import score_conditions
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.groups import groups_of
from hybrid_ssm.evaluation.metrics import TrajectoryError
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.files import write_text
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.jobs.fit import train
from hybrid_ssm.training.run import Run

CLASSICAL = {"ridge": classical.ridge, "gmm-mlpg": classical.gmm_mlpg}
RIVALS = {c.name: f"{c.__module__}.{c.__name__}" for c in (networks.BLSTM, networks.Ablation)}
# The BLSTM's won a search on validation texts, mostly with cepstra. The classical methods are no
# ensembles, so folds would only take texts from them; and the mixture overfits more cepstra.
SETTINGS = {
    "blstm": [
        "--model.width=128",
        "--model.weight_decay=0.15",
        "--model.offset_weight=0.5",
        "--model.augmentation.crop=2",
        "--model.augmentation.stretch=0.02",
        "--data.front_end.cepstra=20",
    ],
    "ridge": ["--data.folds=0"],
    "gmm-mlpg": ["--data.folds=0", "--data.front_end.cepstra=20"],
}
METHODS = [*CLASSICAL, *RIVALS, "hybrid"]


def score(invert: classical.Invert, items: Sequence[Item], channels: list[str]) -> dict[str, float]:
    metric = TrajectoryError(channels)
    for item in items:
        metric.update(torch.from_numpy(invert(item)), torch.from_numpy(item["positions"]))
    return {f"test/{name}": float(value) for name, value in metric.compute().items()}


def measure(
    method: str, seed: int, options: argparse.Namespace, arguments: list[str], out: Path
) -> dict:
    """One run's scores, and its CPU seconds with whatever features were not yet cached."""
    settings = read_config(options.config) | {"system": RIVALS.get(method, "hybrid")}
    arguments = [*SETTINGS.get(method, ()), *arguments, f"--seed_everything={seed}"]
    run = Run("train", settings, arguments)
    data, start, conditions = run.datamodule, time.process_time(), {}
    with contextlib.redirect_stderr(io.StringIO()):
        data.setup("fit")
    test = data.splits["test"]
    if method in CLASSICAL:
        learned = data.splits["train"]
        invert = min(
            CLASSICAL[method](learned, data.front_end.shift, seed),
            key=lambda each: score(each, data.splits["val"], data.channels)["test/rmse"],
        )
        scores, seconds = score(invert, test, data.channels), time.process_time() - start
    else:
        shutil.rmtree(out, ignore_errors=True)  # what an interrupted run left
        with contextlib.redirect_stdout(io.StringIO()):
            train(run, options.config, out, None)
        scores, seconds, model = run.model.scores, time.process_time() - start, run.model.trained

        def invert(item: Item) -> np.ndarray:
            return model.track({k: item[k] for k in ("features", "embedding") if k in item}).means

        if options.conditions is not None:
            conditions = score_conditions(model, test, options.conditions)
    texts = np.array(groups_of([item["name"] for item in test], "text"))
    by_text = [
        score(invert, [test[i] for i in np.flatnonzero(texts == text)], data.channels)["test/rmse"]
        for text in np.unique(texts)
    ]
    return scores | {"seconds": seconds, "by_text": by_text, "conditions": conditions}


def lead(ours: list[dict], theirs: list[dict]) -> str:
    """By how much our error is lower, with Student's 95% interval over the texts."""
    count = min(len(ours), len(theirs))
    a, b = (np.mean([run["by_text"] for run in runs[:count]], 0) for runs in (ours, theirs))
    gains = 100 * (1 - a / b)
    if len(gains) < 2:
        return f"{gains.mean():.1f}%"
    return f"{gains.mean():.1f} ± {stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains):.1f}%"


def tables(results: dict[str, list[dict]]) -> list[str]:
    rows = [["method", "RMSE (mm)", "by seed", "r", "90% coverage", "hybrid's lead", "CPU s"]]
    conditions = [["method", "condition", "RMSE (mm)", "over clean", "90% coverage"]]
    for method, runs in results.items():
        mean = {k: np.mean([run[k] for run in runs]) for k in runs[0] if k != "conditions"}
        rows.append(
            [
                method,
                f"{mean['test/rmse']:.3f}",
                " ".join(f"{run['test/rmse']:.3f}" for run in runs),
                f"{mean['test/correlation']:.3f}",
                f"{mean['test/coverage']:.1%}" if "test/coverage" in mean else "",
                lead(results["hybrid"], runs) if method != "hybrid" and "hybrid" in results else "",
                f"{mean['seconds']:.0f}",
            ]
        )
        scored = [run["conditions"] for run in runs if run["conditions"]]
        for name in scored[0] if scored else ():
            rmse, coverage = np.mean([each[name] for each in scored], 0)
            loss = rmse / np.mean([each["clean"][0] for each in scored]) - 1
            conditions.append([method, name, f"{rmse:.3f}", f"{loss:+.1%}", f"{coverage:.1%}"])
    return [format_table(table) for table in (rows, conditions) if len(table) > 1]


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.inversion", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("--config", default="inversion_hybrid")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, required=True, help="one folder for each corpus")
    parser.add_argument(
        "--conditions",
        nargs="*",
        type=Path,
        metavar="NOISE",
        help="also score in white noise, in a room, at 8 kHz, and in each of these recorded noises",
    )
    options, rest = parser.parse_known_args()
    results: dict[str, list[dict]] = {method: [] for method in options.methods}
    for method, runs in results.items():
        for seed in options.seeds[:1] if method == "ridge" else options.seeds:
            folder = options.out / Path(options.config).stem / f"{method}_{seed}"
            path = folder.with_suffix(".json")
            if not path.exists():
                scores = measure(method, seed, options, rest, folder)
                write_text(path, json.dumps(scores | {"arguments": rest}, indent=2))
            runs.append(json.loads(path.read_text()))
            if runs[-1].pop("arguments") != rest:
                parser.error(f"{path} is from a run with other arguments: give another --out")
            print(f"{method}, seed {seed}: {runs[-1]['test/rmse']:.3f} mm", flush=True)
    print(*tables(results), sep="\n\n")


if __name__ == "__main__":
    main()
