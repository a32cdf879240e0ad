"""``hybrid-ssm evaluate``: score a checkpoint on a corpus."""

import json
from pathlib import Path

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError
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
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the scores as JSON")
    options, rest = parser.parse_known_args(arguments)
    if options.out and options.out.exists():
        raise InputError(f"{options.out}: exists already")

    from hybrid_ssm.cli.console import score_table
    from hybrid_ssm.cli.run import Run
    from hybrid_ssm.systems.checkpoint import load

    trained = load(options.checkpoint)
    settings = trained.data["settings"]
    elsewhere = options.root and str(options.root.resolve()) != trained.data["root"]
    if elsewhere and "test" in settings:
        settings = settings | {"test": None}
    root = options.root or trained.data["root"]
    config = {"system": trained.name, "datamodule": trained.data["name"], "model": trained.settings}
    run = Run(
        "evaluate", config | {"data": settings}, [*rest, *[f"--data.root={root}"] * bool(root)]
    )
    system, data = run.model, run.datamodule
    if elsewhere or any(argument.startswith("--data.test") for argument in rest):
        data.trained_on = trained.description
    system.adopt(trained.description)
    try:
        system.load_state_dict(trained.state_dict())
    except RuntimeError:
        raise InputError(
            f"{options.checkpoint}: its parameters do not fit these --model settings"
        ) from None
    data.setup("test")
    if not len(data.splits["test"]):
        raise InputError("there is no test split: choose one with --data.test")
    run.make_trainer([], logger=False, enable_checkpointing=False).test(system, data, verbose=False)
    if options.out:
        write_text(options.out, json.dumps(system.scores, indent=2) + "\n")
    print(score_table(system.scores, "test"))
