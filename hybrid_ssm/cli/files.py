"""Commands that make something of each of many files."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hybrid_ssm.errors import InputError, NumericalError, naming


def add_file_arguments(parser: argparse.ArgumentParser, outputs: bool = True) -> None:
    """A checkpoint and audio files; with ``outputs``, a folder for the results."""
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
    """Where the results for ``sources`` go: by stem, under their own folders if stems recur."""

    def __init__(self, sources: Sequence[Path], folder: Path, overwrite: bool) -> None:
        self.folder, self.overwrite = folder, overwrite
        self.inputs = {source.resolve() for source in sources}
        counts = Counter(path.stem.casefold() for path in self.inputs)
        alike = [path for path in self.inputs if counts[path.stem.casefold()] > 1]
        self.names = {source: Path(source.stem) for source in sources}
        if alike:
            top = next(p for p in alike[0].parents if all(a.is_relative_to(p) for a in alike))
            twins = Counter(path.with_suffix("") for path in alike)
            for source in sources:
                if (path := source.resolve()) in alike:
                    name = path if twins[path.with_suffix("")] > 1 else path.with_suffix("")
                    self.names[source] = name.relative_to(top)

    def path(self, source: Path, suffix: str) -> Path:
        """The output for a source, unless writing it would destroy something."""
        path = self.folder / f"{self.names[source]}{suffix}"
        if path.resolve() in self.inputs:
            raise InputError(f"{path} is an input, and cannot be an output too")
        if path.exists() and not self.overwrite:
            raise InputError(f"{path} exists already; --overwrite replaces it")
        return path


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
