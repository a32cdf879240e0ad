"""``hybrid-ssm recognize``: audio in, words out."""

from pathlib import Path
from typing import Any

from tqdm import tqdm

from hybrid_ssm.cli.files import add_file_arguments, for_each_file
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError


def main(arguments: list[str]) -> None:
    parser = command_parser("recognize")
    parser.epilog = (
        "Prints each path, a tab, and its words. AUDIO may also be raw .08 audio, or an HTK file "
        "of features."
    )
    add_file_arguments(parser, outputs=False)
    parser.add_argument("--enhancer", type=Path, metavar="CKPT", help="clean the features first")
    options = parser.parse_args(arguments)

    from hybrid_ssm.training.checkpoint import load

    system: Any = load(options.checkpoint)
    if not hasattr(system, "recognize"):
        raise InputError(f"{options.checkpoint}: its {system.name} does not recognise words")
    enhancer = options.enhancer and system.load_enhancer(options.enhancer)

    def work(audio: Path) -> None:
        tqdm.write(f"{audio}\t{' '.join(system.recognize(audio, enhancer))}")

    for_each_file(options.audio, work)
