"""Print Tables I-IV of Togneri and Deng beside what the shipped configs reach.

python scripts/hdm_tables.py [--data.root FILE.npz | --data.seed N]
"""

import argparse
import math
import sys
import time

import torch

from hybrid_ssm.cli.main import plain_messages
from hybrid_ssm.data.batches import collate
from hybrid_ssm.errors import InputError
from hybrid_ssm.evaluation.tables import markdown
from hybrid_ssm.tasks.hdm.learners.normal_equations import normal_equations
from hybrid_ssm.tasks.hdm.system import HDM
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.run import Run

LEARNERS = {"em": "EM", "ekfz": "EKFZ", "ekfp": "EKFP", "gauss_newton": "Gauss-Newton"}
KNOWN = {"I": "weights", "II": "", "III": "targets", "IV": "phi"}

# Deviation of phi and T in percent, observation MSE, and CPU seconds for 100 passes in 2003.
PUBLISHED = {
    ("I", "em"): (4.83, 4.30, 0.0979, 1955),
    ("I", "ekfz"): (0.574, 0.379, 0.0632, 890),
    ("I", "ekfp"): (1.16, 2.68, 0.0870, 712),
    ("II", "em"): (23.00, 42.88, 1.53, 9577),
    ("II", "ekfz"): (31.33, 43.43, 0.617, 185860),
    ("II", "ekfp"): (25.92, 32.12, 1.010, 94609),
    ("III", "em"): (6.68, None, 0.347, 9640),
    ("III", "ekfz"): (0.750, None, 0.0684, 189714),
    ("III", "ekfp"): (0.683, None, 0.0682, 93821),
    ("IV", "em"): (None, 41.39, 2.76, 9626),
    ("IV", "ekfz"): (None, 47.31, 0.288, 191037),
    ("IV", "ekfp"): (None, 32.14, 1.29, 95501),
}
COLUMNS = ["Learner", "phi (%)", "paper", "T (%)", "paper", "MSE", "paper", "CPU (s)", "paper"]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options are passed on to training.", allow_abbrev=False
    )
    parser.add_argument("--tables", nargs="+", choices=KNOWN, default=[*KNOWN])
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=[*LEARNERS])
    options, rest = parser.parse_known_args(arguments)
    for table in options.tables:
        rows, known = [COLUMNS], KNOWN[table]
        for learner in options.learners:
            print(f"Table {table}: {LEARNERS[learner]}", file=sys.stderr)
            settings = [f"--model.known=[{known}]", "--data.held_out=0", *rest]
            run = Run("train", read_config(f"hdm_{learner}"), settings)
            rows.append(train(run, learner, PUBLISHED.get((table, learner), [None] * 4)))
        if known == "weights":
            phi, targets = cramer_rao(run)
            rows.append(["Cramér-Rao bound", cell(phi), "", cell(targets), *[""] * 5])
        title = f"Table {table}: {known or 'nothing'} known"
        if known not in ("weights", "targets"):
            title += "; unaligned as in the paper / after aligning the axes"
        print(markdown({title: rows}), flush=True)


def train(run: Run, learner: str, published: tuple | list) -> list[str]:
    """A row of a table."""
    system, data = run.model, run.datamodule
    if not {"phi", "targets", "w1"} <= data.describe()["true"].keys():
        raise InputError(f"{data.root}: the tables need tokens with their true values")
    trainer = run.make_trainer([], logger=False, enable_checkpointing=False)
    trainer.callbacks = []  # only the tables are printed
    start = time.process_time()
    trainer.fit(system, data)
    seconds = time.process_time() - start
    ours = [
        "" if part in system.known else deviation(system, score)
        for part, score in (("phi", "phi_deviation"), ("targets", "target_deviation"))
    ]
    ours += [cell(system.scores["train/observation_mse"]), f"{seconds:.1f}"]
    pairs = zip(ours, map(cell, published), strict=True)
    return [LEARNERS[learner], *(text for pair in pairs for text in pair)]


def deviation(system: HDM, score: str) -> str:
    """The score, and before it the paper's measure where that differs."""
    names = f"train/unaligned_{score}", f"train/{score}"
    return " / ".join(cell(system.scores[name]) for name in names if name in system.scores)


def cramer_rao(run: Run) -> list[float]:
    """The mean deviations of phi and T that an efficient, unbiased estimator would expect."""
    system: HDM = run.model
    true = {k: torch.tensor(system.description["true"][k]).double() for k in ("phi", "targets")}
    model = system.trained()._replace(**true)
    frames, phones = system.unpack(collate(run.datamodule.splits["train"]))
    squares, counts = system.generation_errors(model, frames, phones)
    information, _ = normal_equations(
        model._replace(R=squares / counts), frames, phones, weights=False
    )
    stds = information[0].inverse().diagonal().sqrt().view(len(model.phi), 2, -1)
    relative = stds / torch.stack([*true.values()], 1).abs()
    return (100 * math.sqrt(2 / math.pi) * relative.mean((0, 2))).tolist()


def cell(value: float | None) -> str:
    return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.3g}"


if __name__ == "__main__":
    with plain_messages():
        main(sys.argv[1:])
