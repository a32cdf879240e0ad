"""``hybrid-ssm evaluate``: score a checkpoint on a corpus."""

from pathlib import Path

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.cli.own import add_system_argument
from hybrid_ssm.errors import InputError
from hybrid_ssm.files import write_text


def main(arguments: list[str]) -> None:
    parser = command_parser("evaluate")
    parser.allow_abbrev = False
    parser.usage = (
        "%(prog)s CKPT [--data.root DIR] [--data.test GLOB] [--out FILE] [--data.* --model.*]"
    )
    parser.epilog = (
        "On the corpus it was trained on, the files that training held out for the test are "
        "scored. Another corpus is scored whole, unless --data.test selects from it."
    )
    parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument("--data.root", dest="root", type=Path, metavar="DIR", help="the corpus")
    parser.add_argument("--data.test", dest="test", metavar="GLOB", help="the stems to score")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the scores as JSON")
    add_system_argument(parser, datamodule=True)
    options, rest = parser.parse_known_args(arguments)
    if options.out and options.out.exists():
        raise InputError(f"{options.out}: exists already")

    from hybrid_ssm.training.jobs.evaluate import evaluate

    own = options.system, options.datamodule
    if outcome := evaluate(options.checkpoint, options.root, options.test, rest, *own):
        results, subject = outcome
        if options.out:
            write_text(options.out, results.json())
        print(f"test: {subject}\n\n{results.table()}")
