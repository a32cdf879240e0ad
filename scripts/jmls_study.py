"""Run the whole study of Özbek, Hasegawa-Johnson and Demirekler on a corpus with phone labels.

python scripts/jmls_study.py --data.root DATA/fsew0
"""

import argparse
import sys
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path

from hybrid_ssm.cli.main import plain_messages
from hybrid_ssm.evaluation.plots import plot_bars, save_figure
from hybrid_ssm.evaluation.tables import markdown
from hybrid_ssm.files import write_text
from hybrid_ssm.formats.tables.writing import write_csv
from hybrid_ssm.tasks.inversion.crossval.folds import cross_validate
from hybrid_ssm.tasks.inversion.crossval.held_out import HeldOut
from hybrid_ssm.tasks.inversion.crossval.report import (
    COMPARISON_COLUMNS,
    Rows,
    comparison_cells,
    write_report,
)
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.run import Run

Cell = tuple[int, float, str]  # states per phone, 0 for the GLDS; alpha, 0 for ML; method

STATES, ALPHAS = (0, 1, 2, 3), (0.0, 0.1, 0.3, 0.5)
METHODS = [f"{kind}-{way}" for kind in ("imm", "gpb2", "mm") for way in ("filter", "smoother")]
FILTER, SMOOTHER = METHODS[:2]
ML_EPOCHS, MAP_EPOCHS = 5, 2

# Static cepstra, drift removed, no validation split, and none of this package's own additions.
AS_PUBLISHED = [
    "--data.front_end.deltas=0",
    "--data.drift_span=30",
    "--data.val=[]",
    "--model.prior_frames=0",
    "--model.acoustic_weight=1",
    "--model.patience=0",
]

# RMSE in mm and correlation on fsew0, as the paper's text and tables give them.
PUBLISHED: dict[Cell, str] = {
    (0, 0.0, FILTER): "2.34, 0.52",
    (0, 0.3, FILTER): "1.93, 0.59",
    (0, 0.3, SMOOTHER): "1.85, 0.65",
    (1, 0.3, SMOOTHER): "1.595, 0.751",
    (2, 0.0, FILTER): "2.22, 0.59",
    (2, 0.0, SMOOTHER): "1.88, 0.69",
    (2, 0.3, FILTER): "1.68, 0.72",
    (2, 0.3, SMOOTHER): "1.58, 0.76",
    (2, 0.3, "gpb2-smoother"): "1.571, 0.76",
    (2, 0.3, "mm-filter"): "1.74, 0.70",
    (2, 0.3, "mm-smoother"): "1.65, 0.73",
}

# The paper's tests: a baseline, its rival, and the published Z-scores of RMSE and correlation.
TESTS: list[tuple[Cell, Cell, str]] = [
    ((0, 0.0, FILTER), (0, 0.3, FILTER), "22.4, 15.5"),
    ((0, 0.3, FILTER), (0, 0.3, SMOOTHER), "12.1, 23.5"),
    ((2, 0.0, FILTER), (2, 0.3, FILTER), "30.6, 23.8"),
    ((2, 0.0, SMOOTHER), (2, 0.3, SMOOTHER), ""),
    ((2, 0.0, FILTER), (2, 0.0, SMOOTHER), ""),
    ((2, 0.3, FILTER), (2, 0.3, SMOOTHER), "14.4, 22.6"),
    ((2, 0.3, SMOOTHER), (2, 0.3, "gpb2-smoother"), "not significant"),
    ((2, 0.3, "mm-filter"), (2, 0.3, FILTER), "8.2, 5.3"),
    ((2, 0.3, "mm-smoother"), (2, 0.3, SMOOTHER), "12.3, 12"),
    ((1, 0.3, SMOOTHER), (2, 0.3, SMOOTHER), "4.25, 4.18"),
    ((2, 0.3, SMOOTHER), (3, 0.3, SMOOTHER), "no gain"),
]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.epilog = "--data.root DIR and other settings follow. The same command resumes."
    parser.add_argument("--folds", type=int, default=10, metavar="K")
    parser.add_argument("--group", default="text", help="as for hybrid-ssm crossval")
    parser.add_argument("--out", type=Path, default="lightning_logs/jmls_study", metavar="DIR")
    options, rest = parser.parse_known_args(arguments)

    results: dict[Cell, HeldOut] = {}
    # The largest model goes first, since it refuses all that a smaller one would.
    for states in reversed(STATES):
        with redirect_stdout(sys.stderr):
            results |= run_model(states, options, [*AS_PUBLISHED, *rest])
    print(report(dict(sorted(results.items())), options.out))
    print(f"Tables and plots: {options.out}")


def run_model(states: int, options: argparse.Namespace, settings: list[str]) -> dict[Cell, HeldOut]:
    """Learn one model by ML, then each MAP variant from there, and score them by every method."""
    config = read_config("inversion_phones" if states else "inversion_glds")
    if states:
        settings = [f"--trainer.max_epochs={ML_EPOCHS}", *settings, f"--model.states={states}"]
    methods = METHODS if states else METHODS[:2]  # with one mode, all kinds are the same
    results, start = {}, None
    for alpha in ALPHAS:
        print(f"{model_name(states)}, {learning_name(alpha)}")
        run = Run("crossval", config, [*settings, f"--model.alpha={alpha}"])
        folder = options.out / f"states_{states}_alpha_{alpha:g}"
        found = cross_validate(run, folder, options.folds, options.group, methods, start)
        results |= {(states, alpha, method): result for method, result in found.items()}
        if not start:
            epochs = run.full_config()["trainer"]["max_epochs"] + MAP_EPOCHS
            settings, start = [*settings, f"--trainer.max_epochs={epochs}"], folder
    return results


def report(results: dict[Cell, HeldOut], out: Path) -> str:
    """Write the paper's tables and figures, and return the tables."""
    scores = {cell: result.scores() for cell, result in results.items()}
    kinds = ["rmse", "nrmse", "correlation"]
    lines = [[*cell, *(values[kind] for kind in kinds)] for cell, values in scores.items()]
    write_csv(out / "grid.csv", [["states", "alpha", "method", *kinds], *lines])
    both = {cell: f"{v['rmse']:.3f}, {v['correlation']:.3f}" for cell, v in scores.items()}

    grid: Rows = [["model", "learning", *METHODS]]
    for states, alpha in product(STATES, ALPHAS):
        row = (both.get((states, alpha, method), "") for method in METHODS)
        grid.append([model_name(states), learning_name(alpha), *row])
    beside = [[name(cell), both[cell], figures] for cell, figures in PUBLISHED.items()]
    tests = [
        [name(old), name(new), *comparison_cells(results[new].against(results[old])), published]
        for old, new, published in TESTS
    ]
    text = markdown(
        {
            "The grid: RMSE in mm, correlation": grid,
            "Beside the published figures": [
                ["system", "this corpus", "published, MOCHA fsew0"],
                *beside,
            ],
            "The paper's tests": [
                ["baseline", "system", *COMPARISON_COLUMNS, "published Z, MOCHA fsew0"],
                *tests,
            ],
        }
    )
    learnings = {learning_name(alpha): results[2, alpha, SMOOTHER] for alpha in (0.0, 0.3)}
    details = write_report(out / "ml_against_map", learnings, [("ML", "MAP 0.3")])
    text = f"# The study\n\n{text}\n# ML against MAP: 2 states, {SMOOTHER}\n\n{details}"
    write_text(out / "results.md", text)

    for method, (kind, measure) in product(
        (FILTER, SMOOTHER), {"rmse": "RMSE (mm)", "correlation": "correlation"}.items()
    ):
        bars = {
            learning_name(alpha): {model_name(s): scores[s, alpha, method][kind] for s in STATES}
            for alpha in ALPHAS
        }
        save_figure(plot_bars(bars, f"model, by {method}", measure), out / f"{kind}_{method}.png")
    return text


def model_name(states: int) -> str:
    return f"{states}-state" if states else "GLDS"


def learning_name(alpha: float) -> str:
    return f"MAP {alpha:g}" if alpha else "ML"


def name(cell: Cell) -> str:
    return f"{model_name(cell[0])}, {learning_name(cell[1])}, {cell[2]}"


if __name__ == "__main__":
    with plain_messages():
        main(sys.argv[1:])
