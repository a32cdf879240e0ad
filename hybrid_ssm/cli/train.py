"""``hybrid-ssm train``: fit, test, and print the scores."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.errors import InputError
from hybrid_ssm.training.config import read_config, shipped_configs
from hybrid_ssm.training.folder import CHECKPOINT

DEFAULT_CONFIG = "hdm_gauss_newton"


def main(arguments: list[str]) -> None:
    parser = command_parser("train")
    parser.allow_abbrev = False
    parser.epilog = (
        "Any --model.*, --data.* and --trainer.* setting may follow: "
        "--config NAME --help lists them."
    )
    parser.add_argument(
        "-c",
        "--config",
        metavar="NAME|FILE",
        help=f"one of {', '.join(shipped_configs())}, or a file (default: {DEFAULT_CONFIG})",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: lightning_logs/NAME/version_N"
    )
    parser.add_argument(
        "--resume", type=Path, metavar="CKPT", help="go on from a checkpoint, or a run's folder"
    )
    helps = [argument for argument in arguments if argument in ("-h", "--help")]
    options, rest = parser.parse_known_args([a for a in arguments if a not in helps])
    if helps and not options.config:
        parser.parse_args(helps)

    config = read_config(options.config) if options.config else None
    if options.resume:
        config = _resumed(options, config)
    config = config or read_config(DEFAULT_CONFIG)

    from hybrid_ssm.training.fit import train
    from hybrid_ssm.training.run import Run

    name = options.config or (config["system"] if options.resume else DEFAULT_CONFIG)
    train(Run("train", config, [*rest, *helps]), Path(name).stem, options.out, options.resume)


def _resumed(options: Namespace, config: dict[str, Any] | None) -> dict[str, Any] | None:
    """Settle the checkpoint and the folder in ``options``, and return the config to go on with."""
    if options.resume.is_dir() or options.resume == options.out:
        options.resume /= CHECKPOINT
    elif options.resume.name != CHECKPOINT.name and not options.resume.exists():
        raise InputError(f"{options.resume}: no such checkpoint or folder")
    folder = Path(os.path.normpath(options.resume / "../.."))
    in_run = options.resume.absolute().parent.name == CHECKPOINT.parent.name
    if in_run and (folder / "config.yaml").exists():
        options.out = options.out or folder
        return config or read_config(str(folder / "config.yaml"))
    if in_run and config and options.out and options.out.resolve() == folder.resolve():
        return config  # one command both starts a job and restarts it

    from hybrid_ssm.training.checkpoint import read_checkpoint

    saved = read_checkpoint(options.resume).get("config")
    config = config or saved
    if not isinstance(config, dict):
        raise InputError(f"{options.resume}: it does not hold its config; give one with --config")
    return config
