"""The options by which a user vouches for the classes that a checkpoint needs."""

import argparse


def add_system_argument(parser: argparse.ArgumentParser, datamodule: bool = False) -> None:
    """``--system``, and for a command that reads a corpus ``--datamodule``."""
    for kind in ("system", "datamodule")[: 1 + datamodule]:
        parser.add_argument(
            f"--{kind}", metavar="MODULE.CLASS", help=f"the checkpoint's {kind}, if it is your own"
        )
