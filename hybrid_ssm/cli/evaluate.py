"""``hybrid-ssm evaluate``: score a checkpoint on a corpus."""

import json
from pathlib import Path
from typing import Any

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import write_text


def main(arguments: list[str]) -> None:
    parser = command_parser("evaluate")
    parser.allow_abbrev = False
    parser.usage = (
        "%(prog)s CKPT [--data.root DIR] [--data.test GLOB] [--out FILE] [--data.* --model.*]"
    )
    parser.epilog = (
        "Settings default to those of training, so the corpus it was trained on gives its test "
        "split. Another corpus is scored whole, unless --data.test selects from it."
    )
    parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument("--data.root", dest="root", type=Path, metavar="DIR", help="the corpus")
    parser.add_argument("--data.test", dest="test", metavar="GLOB", help="the stems to score")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the scores as JSON")
    options, rest = parser.parse_known_args(arguments)
    if options.out and options.out.exists():
        raise InputError(f"{options.out}: exists already")

    from hybrid_ssm.evaluation.tables import score_table
    from hybrid_ssm.training.checkpoint import load, read_checkpoint, restore
    from hybrid_ssm.training.run import Run

    trained = load(options.checkpoint)
    settings, elsewhere = _corpus(trained.data, options.root)
    config = {"system": trained.name, "datamodule": trained.data["name"], "model": trained.settings}
    selection = [f"--data.test={options.test}"] if options.test else []
    run = Run("evaluate", config | {"data": settings}, [*rest, *selection])
    system, data = run.model, run.datamodule
    if data.settings.get("front_end") != settings.get("front_end"):
        raise InputError("data.front_end: a model needs the front end that it was trained with")
    if elsewhere or selection:
        data.trained_on = trained.description
    with naming(options.checkpoint):
        restore(system, read_checkpoint(options.checkpoint))
    system.scores = {}
    trainer = run.make_trainer([], logger=False)
    data.setup("test")
    if not len(data.splits["test"]):
        raise InputError("there is no test split: choose one with --data.test")
    trainer.test(system, data, verbose=False)
    if not trainer.is_global_zero:
        return
    if options.out:
        write_text(options.out, json.dumps(system.scores, indent=2) + "\n")
    origin = (
        "another corpus than it was trained on" if elsewhere else "the corpus it was trained on"
    )
    print(f"test: {len(data.splits['test'])} utterances of {origin}\n")
    print(score_table(system.scores, "test"))


def _corpus(trained: dict[str, Any], root: Path | None) -> tuple[dict[str, Any], bool]:
    """The datamodule's settings, and whether ``root`` is another corpus than that of training."""
    from hybrid_ssm.data.folders import fingerprint

    # A checkpoint does not get to say what is fetched from where.
    settings = {key: value for key, value in trained["settings"].items() if key != "download_url"}
    if root is None or str(root.resolve()) == trained["root"]:
        return settings | ({"root": trained["root"]} if trained["root"] else {}), False
    elsewhere = fingerprint(root) != trained.get("fingerprint")
    if elsewhere:
        settings = {k: v for k, v in settings.items() if k not in ("test", "val", "download")}
    return settings | {"root": str(root)}, elsewhere
