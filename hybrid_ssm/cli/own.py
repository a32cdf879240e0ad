"""The options that name a user's own classes, which a checkpoint never imports by itself."""

import argparse


def add_system_argument(parser: argparse.ArgumentParser, datamodule: bool = False) -> None:
    """``--system``, and for a command that reads a corpus ``--datamodule``."""
    for kind in ("system", "datamodule")[: 1 + datamodule]:
        parser.add_argument(
            f"--{kind}", metavar="MODULE.CLASS", help=f"a {kind} of your own, by import path"
        )
