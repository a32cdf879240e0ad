"""The tables of Stouten, Van hamme and Wambacq, for a corpus in Aurora2's layout.

python scripts/aurora2_tables.py --data.root DATA/aurora2 --complex
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main as command
from hybrid_ssm.cli.main import plain_messages
from hybrid_ssm.data.batches import Item
from hybrid_ssm.errors import InputError
from hybrid_ssm.evaluation.tables import markdown
from hybrid_ssm.features.etsi import PERIOD
from hybrid_ssm.files import write_text
from hybrid_ssm.tasks.robust_asr.conditions import Condition, WordAccuracy, word_errors
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaning
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.jobs.folder import CHECKPOINT
from hybrid_ssm.training.run import Run

Scores = dict[str, float]
DEFAULT = Cleaning()


class Variant(NamedTuple):
    """A row: the enhancer's order, how it is run, on what, and the paper's average on set A."""

    order: int | None
    cleaning: Cleaning = DEFAULT
    parts: tuple[str, ...] = ("val", "test")  # how their names start
    published: str = ""


PAPER = Cleaning("steady", smooth=False, weights="innovations", noise="pauses", fall_back=False)
VARIANTS = {
    "no enhancement": Variant(None),
    "default": Variant(1),
    "default without the channel": Variant(1, replace(DEFAULT, channel=False), ("val", "testc")),
    "order 0": Variant(0, PAPER, published="87.20"),
    "order 1": Variant(1, PAPER, published="88.55"),
    "order 2": Variant(2, PAPER, ("test",)),
    "order 4": Variant(4, PAPER, ("test",)),
    "order 1, unscented": Variant(1, replace(PAPER, method="unscented"), ("testa",), "88.04"),
    "default at order 0": Variant(0),
    "default without noise EM": Variant(1, replace(DEFAULT, noise="pauses"), ("val",)),
    "default without smoothing": Variant(1, replace(DEFAULT, smooth=False), ("val",)),
    "default with the paper's weights": Variant(
        1, replace(DEFAULT, weights="innovations"), ("val",)
    ),
    "default without steady gains": Variant(1, replace(DEFAULT, method="kalman"), ("val",)),
    "default, linearised again": Variant(1, replace(DEFAULT, method="iterated"), ("val",)),
}
NO_NETWORK = ["--model.network_steps=0", "--model.cleaning.fall_back=false"]
COMPLEX = ["--model.gaussians=20", "--model.silence_gaussians=36", "--trainer.max_epochs=24"]

# The conditions of the paper's first table, and its figures for each order.
CHOSEN = ["N1/testa_10dB", "N3/testa_0dB", "N1/testb_20dB", "N4/testb_5dB", "N2/testc_15dB"]
PUBLISHED = {
    "order 0": (95.30, 58.10, 99.23, 82.60, 96.07),
    "order 1": (96.04, 62.06, 99.11, 84.54, 96.58),
    "order 2": (95.95, 61.77, 99.14, 84.11, 96.49),
    "order 4": (95.55, 61.02, 99.14, 83.46, 96.37),
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.epilog = "--data.root DIR and other --data settings follow. The same command resumes."
    parser.add_argument("--complex", action="store_true", help="the paper's larger recogniser")
    parser.add_argument("--only", nargs="+", choices=list(VARIANTS), metavar="ROW", help="by name")
    parser.add_argument("--out", type=Path, default="lightning_logs/aurora2_tables", metavar="DIR")
    options, data = parser.parse_known_args(arguments)
    if others := [a for a in data if a.startswith(("--model", "--trainer"))]:
        raise InputError(f"{others[0]}: only --data settings can be given")

    datamodule: Any = Run("train", read_config("digit_recognizer"), data).datamodule
    scored = [*datamodule.splits["val"], *datamodule.splits["test"]]
    claim(options.out, {"data": datamodule.settings, "complex": options.complex})
    sizes = COMPLEX * options.complex
    recognizer = trained("digit_recognizer", options.out / "recognizer", [*data, *sizes])

    results = {}
    for name in options.only or VARIANTS:
        order, cleaning, parts, _ = VARIANTS[name]
        items = [item for item in scored if item["part"].startswith(parts)]
        path = options.out / "scores" / f"{name}.json"
        if items and not path.exists():
            enhancer = None
            if order is not None:
                settings = [*data, "--data.training=clean", f"--model.order={order}"]
                folder = options.out / f"order_{order}"
                if not cleaning.fall_back:
                    settings, folder = [*settings, *NO_NETWORK], folder.with_suffix(".paper")
                enhancer = trained("enhancement", folder, settings)
                enhancer.cleaning = cleaning
            write_text(path, json.dumps(score(recognizer, enhancer, items, name), indent=2))
        if items:
            results[name] = json.loads(path.read_text())
    if not results:
        raise InputError(f"{datamodule.root}: nothing to score; expected a folder such as testa")
    text = report(results)
    write_text(options.out / "tables.md", text)
    print(text)


def claim(folder: Path, settings: dict[str, Any]) -> None:
    """Make sure that whatever the folder holds came from these settings."""
    path = folder / "settings.json"
    if path.exists() and json.loads(path.read_text()) != settings:
        raise InputError(f"{folder}: it holds a run with other settings; give another --out")
    write_text(path, json.dumps(settings, indent=2))


def trained(config: str, folder: Path, settings: list[str]) -> Any:
    """The system in ``folder``, trained first as far as need be."""
    if not (folder / "metrics.json").exists():
        places = [f"--out={folder}", f"--resume={folder}"]
        unscored = ["--data.noise=null", "--trainer.limit_test_batches=0"]
        with redirect_stdout(sys.stderr):
            command(["train", "-c", config, *places, *settings, *unscored])
    return hs.load(folder / CHECKPOINT)


def score(recognizer: Any, enhancer: Any, items: Sequence[Item], name: str) -> Scores:
    """Word accuracies, and the enhancer's ``speed`` as seconds of speech per second of CPU."""
    metric, seconds, cost = WordAccuracy(), 0.0, 0.0
    for item in tqdm(items, name, leave=False, unit="file", disable=None):
        features, truth = item["features"], item["words"]
        start = time.process_time()
        features = enhancer.enhance(features) if enhancer else features
        seconds, cost = seconds + len(features) * PERIOD, cost + time.process_time() - start
        condition = Condition(item["part"], item["noise"], item["snr"])
        errors = word_errors(truth, recognizer.recognize(features))
        metric.update(condition, item["string"], len(truth), errors)
    scores = {key: float(value) for key, value in metric.compute().items()}
    return scores | ({"speed": seconds / cost} if enhancer and cost else {})


def report(results: dict[str, Scores]) -> str:
    """Markdown: a summary, the paper's table of orders, and each variant's table for each set."""
    rows = dict.fromkeys(key[9:] for s in results.values() for key in s if key[:9] == "accuracy/")
    columns = [row for row in rows if row.endswith("_average") or row == "testa_clean"]
    summary = [["", *(c.replace("_", " ") for c in columns), "published, set A", "x real time"]]
    for name, scores in results.items():
        speed = f"{scores['speed']:.0f}" if "speed" in scores else ""
        cells = [cell(scores, "accuracy", column) for column in columns]
        summary.append([name, *cells, VARIANTS[name].published, speed])
    orders = [["", *CHOSEN]]
    for name in (name for name in PUBLISHED if name in results):
        orders.append([name, *(cell(results[name], *key.split("/")) for key in CHOSEN)])
        orders.append([f"{name}, published", *(f"{value:.2f}" for value in PUBLISHED[name])])
    tables = {"Word accuracy (%), with 95% intervals": summary, "Orders": orders}
    for name, scores in results.items():
        for part in dict.fromkeys(row.partition("_")[0] for row in rows):
            own = [row for row in rows if row.startswith(f"{part}_") and f"ci/{row}" in scores]
            keys = [key.partition("/")[0] for key in scores if key.partition("/")[2] in own]
            noises = [key for key in dict.fromkeys(keys) if f"{key}_ci" in keys]
            tables[f"{name}: {part}"] = [["", *noises, "average"]] + [
                [row.partition("_")[2], *(cell(scores, n, row) for n in [*noises, "accuracy"])]
                for row in own
            ]
    return markdown({title: table for title, table in tables.items() if table[1:]})


def cell(scores: Scores, noise: str, row: str) -> str:
    """An accuracy with its interval, or nothing where the corpus lacks the condition."""
    interval = scores.get(f"ci/{row}" if noise == "accuracy" else f"{noise}_ci/{row}")
    return "" if interval is None else f"{scores[f'{noise}/{row}']:.1f} ± {interval:.1f}"


if __name__ == "__main__":
    with plain_messages():
        main(sys.argv[1:])
