"""The ``hybrid-ssm`` command."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from hybrid_ssm import __version__
from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.training.jobs.stopping import stoppable, watched

# Each is a module of this package, imported only when it runs, with a function main(arguments).
COMMANDS = {
    "train": "fit a system, test it, and print its scores",
    "evaluate": "score a checkpoint on a corpus",
    "invert": "turn audio into trajectories with error bars",
    "formants": "track F1, F2 and F3 with error bars, from audio alone",
    "crossval": "cross-validate an inverter",
    "enhance": "clean noisy speech, as features or as audio",
    "recognize": "print the digits spoken in audio",
    "codec": "send speech through a coder and a noisy channel",
    "inspect": "say what a file or a corpus holds, and what is wrong with it",
}


def main(arguments: list[str]) -> None:
    """Run a command."""
    about = "Train and run state-space models that have networks in them, of speech or your own."
    parser = argparse.ArgumentParser("hybrid-ssm", description=about)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1] or ["--help"]).command
    with plain_messages():
        import_module(f"hybrid_ssm.cli.{command}").main(arguments[1:])


@contextmanager
def plain_messages() -> Iterator[None]:
    """What the user can mend ends in one line for each fault, and status 1. So does a stop."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's code page may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stoppable():
            yield
    except (InputError, NumericalError) as error:
        sys.exit("\n".join(f"error: {line}" for line in str(error).splitlines()))
    except BrokenPipeError:  # the reader has had enough, as head does
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the last flush would complain too
        sys.exit(141)  # what a shell reports for SIGPIPE
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )


def launch(*command: str) -> None:
    """Run the command line of a process that does nothing else."""
    # torch and Lightning make a million lasting objects, and searching those for garbage would
    # take seconds at the start and again at the end.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    with watched():
        main([*command, *sys.argv[1:]])


def command_parser(name: str) -> argparse.ArgumentParser:
    """A parser for one command's arguments."""
    return argparse.ArgumentParser(
        f"hybrid-ssm {name}", description=f"{COMMANDS[name].capitalize()}."
    )
