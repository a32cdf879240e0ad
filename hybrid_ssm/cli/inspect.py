"""``hybrid-ssm inspect``: what a file or a corpus holds, and what is wrong with it."""

import argparse
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from hybrid_ssm.cli.files import Outputs, add_audio_channel
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError
from hybrid_ssm.evaluation.tables import format_table

if TYPE_CHECKING:
    from hybrid_ssm.data.inspection.reading import Finding, Reading

_EMA = "unit", "rate", "names", "references", "bite_plane", "bite_coils"
_WRAPPER = textwrap.TextWrapper(
    98, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
)


def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)

    from hybrid_ssm.data.inspection.reading import Reading
    from hybrid_ssm.formats.articulography.reader import Articulograph

    ema = Articulograph(**{name: getattr(options, name) for name in _EMA})
    reading = Reading(ema, options.audio_channel, options.exclude, options.label_tier)
    failed = False
    for path in options.paths:
        for step in (_report, _draw) if options.plot else (_report,):
            try:
                step(path, reading, options)
            except InputError as error:
                lines = (f"error: {line}" for line in str(error).splitlines())
                print(*lines, sep="\n", file=sys.stderr)
                failed = True
    if failed:
        sys.exit(1)


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("inspect")
    parser.epilog = (
        "The settings are those of training. The status is 1 if a file cannot be read, or if "
        "training would refuse a corpus."
    )
    parser.add_argument("paths", type=Path, metavar="PATH", nargs="+", help="a file or a folder")
    parser.add_argument("--plot", action="store_true", help="draw the audio against the coils")
    parser.add_argument(
        "--out", type=Path, default=Path("plots"), metavar="DIR", help="for those (default: plots)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier plots")
    add_audio_channel(parser)
    for key, kind, metavar, text in (
        ("ema.unit", str, "UNIT", "m, cm, mm, 0.01mm or um"),
        ("ema.rate", float, "HZ", "for files without times"),
        ("ema.names", _names, "{4: tt,...}", "by number; or a list, for all columns or coils"),
        ("ema.references", _list, "[A,B,C]", "the coils on the head, whose motion is removed"),
        ("ema.bite_plane", Path, "FILE", "a recording with a bite plate"),
        ("ema.bite_coils", _list, "[A,B,C]", "the coils on it, the one at the incisors first"),
        ("exclude", _list, "GLOB", "stems or paths to leave out"),
        ("label_tier", str, "NAME", "the TextGrid tier with the phones"),
    ):
        name = key.rpartition(".")[2]
        parser.add_argument(f"--data.{key}", dest=name, type=kind, metavar=metavar, help=text)
    return parser


def _list(text: str) -> list[str]:
    """A YAML list, or words between commas."""
    value = _yaml(text) if text.startswith("[") and text.endswith("]") else None
    if isinstance(value, list):
        return [str(word) for word in value]
    return [word.strip() for word in text.split(",")]


def _names(text: str) -> list[str] | dict[str, str]:
    if not text.startswith("{"):
        return [word for words in _list(text) for word in words.split()]
    value = _yaml(text.replace(":", ": "))
    if not (isinstance(value, dict) and all(n and isinstance(n, str) for n in value.values())):
        raise argparse.ArgumentTypeError(f"expected a form like {{4: tt, 7: ul}}, got {text!r}")
    return value


def _yaml(text: str) -> Any:
    try:
        return yaml.load(text, yaml.BaseLoader)  # which makes nothing but strings
    except yaml.YAMLError:
        return [word.strip(" '\"") for word in text[1:-1].split(",")]  # YAML refuses a bare *


def _report(path: Path, reading: "Reading", _: argparse.Namespace) -> None:
    from hybrid_ssm.data.inspection.corpus import describe_corpus
    from hybrid_ssm.data.inspection.file import describe_file, is_checkpoint
    from hybrid_ssm.data.inspection.reading import Verbatim

    findings: Iterable[Finding]
    if is_checkpoint(path):
        from hybrid_ssm.training.checkpoint import describe

        findings = describe(path)
    else:
        findings = (describe_corpus if path.is_dir() else describe_file)(path, reading)
    for number, finding in enumerate(findings):
        if isinstance(finding, list):
            lines = format_table(finding).split("\n")
        elif number and not isinstance(finding, Verbatim):
            lines = _WRAPPER.wrap(finding)
        else:
            lines = [finding]
        for line in lines:
            print(f"  {line}" if number else f"{path}: {line}", flush=True)


def _draw(path: Path, reading: "Reading", options: argparse.Namespace) -> None:
    from hybrid_ssm.data.inspection.file import is_checkpoint
    from hybrid_ssm.data.inspection.views import recordings_to_draw, view
    from hybrid_ssm.evaluation.plots import save_figure
    from hybrid_ssm.evaluation.recording_plot import plot_recording

    if is_checkpoint(path):
        print(f"{path}: a checkpoint has no recording to draw", file=sys.stderr)
        return
    chosen = list(recordings_to_draw(path, reading))
    outputs = Outputs([recording.audio for _, recording in chosen], options.out, options.overwrite)
    for corpus, recording in chosen:
        picture = outputs.path(recording.audio, ".png")
        save_figure(plot_recording(**view(corpus, recording, reading)), picture)
        print(f"Wrote {picture}", file=sys.stderr)
