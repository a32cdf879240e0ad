"""Commands that make something of each of many files."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hybrid_ssm.errors import InputError, NumericalError, naming
from hybrid_ssm.files import locked


def add_file_arguments(
    parser: argparse.ArgumentParser, checkpoint: bool = True, outputs: bool = True
) -> None:
    """Audio files, perhaps after a ``checkpoint``; with ``outputs``, a folder for the results."""
    if checkpoint:
        parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument("audio", type=Path, metavar="AUDIO", nargs="+")
    add_audio_channel(parser)
    if outputs:
        parser.add_argument("--out", type=Path, metavar="DIR", required=True)
        parser.add_argument("--overwrite", action="store_true", help="replace earlier outputs")


def add_audio_channel(parser: argparse.ArgumentParser) -> None:
    """The flag of every command that reads audio, as ``options.audio_channel``."""
    parser.add_argument(
        "--audio-channel",
        "--data.audio_channel",
        type=_audio_channel,
        metavar="N",
        help="the channel that holds the speech, from 1, or mean; by default as in training, "
        "or else the speech is found",
    )


def apply_audio_channel(model: Any, options: argparse.Namespace) -> None:
    """Let the flag, if given, replace the ``audio_channel`` that a model has from its training."""
    if options.audio_channel is not None:
        for module in getattr(model, "trained", model).modules():
            if hasattr(module, "audio_channel"):
                module.audio_channel = options.audio_channel


def _audio_channel(word: str) -> int | str:
    if word != "mean" and not (word.isdecimal() and int(word)):
        raise argparse.ArgumentTypeError(
            f"expected a channel counted from 1, or mean, got {word!r}"
        )
    return word if word == "mean" else int(word)


class Outputs:
    """Where the results for ``sources`` go: by stem, under their own folders if stems recur.

    A link goes by its own name, not by its target's.
    """

    def __init__(self, sources: Sequence[Path], folder: Path, overwrite: bool) -> None:
        self.folder, self.overwrite = folder, overwrite
        self.inputs = {source.resolve() for source in sources}
        given = {Path(os.path.normpath(source.absolute())): source for source in sources}
        stems = Counter(path.stem.casefold() for path in given)
        alike = {path for path in given if stems[path.stem.casefold()] > 1}
        twins = Counter(path.with_suffix("") for path in alike)
        top = os.path.commonpath([path.parent for path in alike]) if alike else ""
        self.names: dict[Path, Path] = {}
        for path, source in given.items():
            name = path if twins[path.with_suffix("")] > 1 else path.with_suffix("")
            self.names[source] = name.relative_to(top if path in alike else path.parent)

    def path(self, source: Path, suffix: str) -> Path:
        """The output for a source, unless writing it would destroy something."""
        path = self.folder / f"{self.names[source]}{suffix}"
        if path.resolve() in self.inputs:
            raise InputError(f"{path} is an input, and cannot be an output too")
        if path.exists() and not self.overwrite:
            raise InputError(f"{path} exists already; --overwrite replaces it")
        return path

    def write_each(self, work: Callable[[Path], None], kind: str) -> None:
        """As `for_each_file`, with the folder to itself. ``kind`` names the files written."""
        with locked(self.folder):
            for_each_file(list(self.names), work)
        print(f"Wrote {len(self.names)} {kind} file(s) to {self.folder}")


def for_each_file(sources: Sequence[Path], work: Callable[[Path], None]) -> None:
    """Finish the good files and name the bad ones. If there were any, exit with status 1."""
    failures, distinct = 0, list(dict.fromkeys(sources))
    for source in tqdm(distinct, unit="file", leave=False, disable=None):
        try:
            with naming(source):
                work(source)
        except (InputError, NumericalError) as error:
            tqdm.write(f"error: {error}", sys.stderr)
            failures += 1
    if failures:
        sys.exit(f"{failures} of {len(distinct)} files failed" if len(distinct) > 1 else 1)
