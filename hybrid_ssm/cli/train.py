"""``hybrid-ssm train``: fit, test, and print the scores."""

from pathlib import Path

from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.cli.own import add_system_argument
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.training.config import for_new_data, read_config, shipped_configs, stored_config
from hybrid_ssm.training.jobs.folder import CONFIG, find_resumed
from hybrid_ssm.training.jobs.stopping import advise

DEFAULT_CONFIG = "hdm_gauss_newton"


def main(arguments: list[str]) -> None:
    advise("Training had not begun: to start or resume it, give the same command again.")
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
    parser.add_argument(
        "--init",
        type=Path,
        metavar="CKPT",
        help="start a new run from a trained model, on new data",
    )
    add_system_argument(parser, datamodule=True)
    helps = [argument for argument in arguments if argument in ("-h", "--help")]
    options, rest = parser.parse_known_args([a for a in arguments if a not in helps])
    if helps and not (options.config or options.system):
        parser.parse_args(helps)

    config, stored, resume = read_config(options.config) if options.config else None, False, None
    if options.resume:
        resume, folder = find_resumed(options.resume, options.out)
        if folder and (folder / CONFIG).exists():
            options.out = options.out or folder
            config = config or read_config(str(folder / CONFIG))
        # One command both starts a job and restarts it.
        elif not (config and folder and options.out and options.out.resolve() == folder.resolve()):
            from hybrid_ssm.training.checkpoint import read_checkpoint

            checkpoint, stored = read_checkpoint(resume), not config
            with naming(resume):
                config = config or stored_config(checkpoint, options.system, options.datamodule)
    if options.init and not config:
        from hybrid_ssm.training.checkpoint import read_checkpoint

        checkpoint, stored = read_checkpoint(options.init), True
        with naming(options.init):
            config = stored_config(checkpoint, options.system, options.datamodule)
        config["data"] = for_new_data(config.get("data", {}))
    if not config and bool(options.system) != bool(options.datamodule):
        raise InputError("without --config, give both --system and --datamodule")
    config = config or ({} if options.system else read_config(DEFAULT_CONFIG))
    config |= {key: v for key in ("system", "datamodule", "init") if (v := getattr(options, key))}

    from hybrid_ssm.training.jobs.fit import train
    from hybrid_ssm.training.run import Run

    name = Path(options.config or DEFAULT_CONFIG).stem
    name = (
        config["system"].rpartition(".")[2]
        if (resume or stored or options.system) and not options.config
        else name
    )
    train(Run("train", config, [*rest, *helps], stored), name, options.out, resume)
