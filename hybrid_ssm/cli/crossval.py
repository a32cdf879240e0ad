"""``hybrid-ssm crossval``: k-fold cross-validation of an inverter, with paired tests."""

import shlex
from pathlib import Path

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.jobs.stopping import advise


def main(arguments: list[str]) -> None:
    parser = command_parser("crossval")
    parser.allow_abbrev = False
    parser.epilog = (
        "--data.root DIR and any other setting of train may follow. "
        "The same command goes on from where it was stopped."
    )
    parser.add_argument("-c", "--config", metavar="NAME|FILE", required=True)
    parser.add_argument("--folds", type=int, default=10, metavar="K", help="default: 10")
    parser.add_argument(
        "--group",
        metavar="text|speaker|utterance|REGEX",
        help="what stays together in a fold (default: data.group, which is text)",
    )
    parser.add_argument(
        "--method",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="kinds of inference to score; the others are tested against the first",
    )
    parser.add_argument(
        "--against", type=Path, metavar="DIR", help="test against an earlier cross-validation"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: lightning_logs/NAME/crossval"
    )
    options, rest = parser.parse_known_args(arguments)
    config = read_config(options.config)
    out = options.out or Path("lightning_logs", Path(options.config).stem, "crossval")
    advise(f"The same command goes on, with --out {shlex.quote(str(out))}")

    from hybrid_ssm.tasks.inversion.crossval.folds import (
        cross_validate,
        finished_methods,
        read_results,
    )
    from hybrid_ssm.tasks.inversion.crossval.report import write_report
    from hybrid_ssm.training.run import Run

    earlier = finished_methods(options.against) if options.against else []
    if options.against and not earlier:
        raise InputError(f"{options.against}: this cross-validation is not finished")
    run = Run("crossval", config, rest)
    results = cross_validate(run, out, options.folds, options.group, options.method)
    first, *others = results
    pairs = [(first, other) for other in others]
    for method in [first] if first in earlier else earlier:
        name = f"{options.against.resolve().name} ({method})"
        results[name] = read_results(options.against, method)
        with naming(options.against):
            results[first].check_paired(results[name])
        pairs.append((name, first))
    print(f"\n{write_report(out, results, pairs)}\nTables and plots: {out}")
