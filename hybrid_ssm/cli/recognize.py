"""``hybrid-ssm recognize``: audio in, words out."""

from pathlib import Path

from tqdm import tqdm

from hybrid_ssm.cli.files import add_file_arguments, apply_audio_channel, for_each_file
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

    from hybrid_ssm.training.checkpoint import load_model

    model = load_model(options.checkpoint)
    if not hasattr(model, "recognize"):
        raise InputError(f"{options.checkpoint}: its {model.name} does not recognise words")
    apply_audio_channel(model, options)
    enhancer = options.enhancer and model.load_enhancer(options.enhancer)

    def work(audio: Path) -> None:
        tqdm.write(f"{audio}\t{' '.join(model.recognize(audio, enhancer))}")

    for_each_file(options.audio, work)
