"""``hybrid-ssm train``: fit, test, and print the scores."""

import itertools
import json
import os
from pathlib import Path

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from hybrid_ssm.cli.config import read_config, shipped_configs
from hybrid_ssm.cli.console import score_table
from hybrid_ssm.cli.main import command_parser
from hybrid_ssm.cli.run import Run
from hybrid_ssm.errors import InputError
from hybrid_ssm.files import write_text
from hybrid_ssm.systems.checkpoint import AtomicCheckpointIO, read_checkpoint

DEFAULT_CONFIG = "inversion_jmls"


def main(arguments: list[str]) -> None:
    parser = command_parser("train")
    parser.allow_abbrev = False
    parser.epilog = "Every --model.*, --data.* and --trainer.* setting follows; --config NAME --help lists them."
    parser.add_argument(
        "--config", metavar="NAME|FILE", help=f"one of {', '.join(shipped_configs())}, or a file"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: lightning_logs/NAME/version_N"
    )
    parser.add_argument(
        "--resume", type=Path, metavar="CKPT", help="go on from a checkpoint, in its run's folder"
    )
    asks_settings = "--help" in arguments and any(a.startswith("--config") for a in arguments)
    options, rest = parser.parse_known_args(
        [a for a in arguments if a != "--help" or not asks_settings]
    )

    name = options.config or DEFAULT_CONFIG
    if options.resume:
        read_checkpoint(options.resume)
        folder = options.resume.absolute().parent.parent
        name = options.config or str(folder / "config.yaml")
        if (folder / "config.yaml").exists():
            options.out = options.out or folder
    run = Run("train", read_config(name), [*rest, *["--help"] * asks_settings])
    train(run, Path(name).stem, options.out, options.resume)


def train(run: Run, name: str, out: Path | None, resume: Path | None) -> None:
    """Fit and test, leaving the config, the logs, the scores and the checkpoint in one folder."""
    system, data = run.model, run.datamodule
    continues = out and resume and out.resolve() in resume.resolve().parents
    leads = rank_zero_only.rank == 0
    if out and leads and not continues and out.exists() and any(out.iterdir()):
        raise InputError(f"{out}: not empty; give another --out, or --resume its checkpoint")
    if leads:
        # A bad corpus should leave no folder behind.
        data.prepare_data()
        data.setup("fit")
        out = out or _new_version(Path("lightning_logs", name))
        write_text(out / "config.yaml", run.full_config())
        print(
            ", ".join(f"{split}: {len(items)}" for split, items in data.splits.items()),
            "utterances",
        )
    # Only the first process writes.
    folder = out or Path(os.devnull)

    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    saver = ModelCheckpoint(
        folder / "checkpoints", "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    trainer = run.make_trainer([saver], logger=logger, plugins=[AtomicCheckpointIO()])
    trainer.fit(system, data, ckpt_path=resume)
    if not (folder / "checkpoints/last.ckpt").exists() and trainer.world_size == 1:
        trainer.save_checkpoint(folder / "checkpoints/last.ckpt")
    if len(data.splits["test"]):
        trainer.test(system, data, verbose=False)
    if not trainer.is_global_zero:
        return
    write_text(folder / "metrics.json", json.dumps(system.scores, indent=2) + "\n")
    headline = {
        f"final/{key}": value for key, value in system.scores.items() if key.count("/") == 1
    }
    logger.log_hyperparams({"model": system.settings, "data": data.settings}, headline)
    logger.finalize("success")
    stage = next((split for split in ("test", "val") if len(data.splits[split])), "train")
    print(f"\n{score_table(system.scores, stage)}\n")
    print(f"Model: {folder / 'checkpoints/last.ckpt'}\nLogs:  tensorboard --logdir {folder}")


def _new_version(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(p.name[8:]) for p in parent.glob("version_*") if p.name[8:].isdigit()]
    for number in itertools.count(max(taken, default=-1) + 1):
        try:
            (parent / f"version_{number}").mkdir()
            break
        except FileExistsError:  # another run got there first
            continue
    return parent / f"version_{number}"
