"""``hybrid-ssm inspect``: what a file or a corpus holds, and what is wrong with it."""

import re
import sys
from pathlib import Path

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError


def main(arguments: list[str]) -> None:
    parser = command_parser("inspect")
    parser.epilog = (
        "The status is 1 if a file cannot be read, or if training would refuse a corpus."
    )
    parser.add_argument("paths", type=Path, metavar="PATH", nargs="+", help="a file or a folder")
    parser.add_argument("--data.ema.unit", dest="unit", help="m, cm, mm, 0.01mm or um")
    parser.add_argument(
        "--data.ema.rate", dest="rate", type=float, metavar="HZ", help="for files without times"
    )
    parser.add_argument(
        "--data.ema.names",
        dest="names",
        metavar="[A,B,...]",
        help="of the columns, or of the coils",
    )
    options = parser.parse_args(arguments)

    from hybrid_ssm.cli.inspect_corpus import describe_corpus
    from hybrid_ssm.cli.inspect_file import describe_file
    from hybrid_ssm.formats.articulography.reader import Articulograph

    names = options.names and re.findall(r"[^\s,'\"\[\]]+", options.names)
    articulograph, failed = Articulograph(options.unit, options.rate, names), False
    for path in options.paths:
        describe = describe_corpus if path.is_dir() else describe_file
        try:
            for number, line in enumerate(describe(path, articulograph)):
                print(f"  {line}" if number else f"{path}: {line}", flush=True)
        except InputError as error:
            print(
                *(f"error: {line}" for line in str(error).splitlines()), sep="\n", file=sys.stderr
            )
            failed = True
    if failed:
        sys.exit(1)
