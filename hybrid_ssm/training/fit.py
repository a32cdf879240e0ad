"""A training run, from its empty folder to its table of scores."""

import itertools
import json
import os
import sys
import threading
from pathlib import Path

import yaml
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.tables import score_table
from hybrid_ssm.files import unfinished_files, write_text
from hybrid_ssm.training.checkpoint import (
    AtomicCheckpointIO,
    LastCheckpoint,
    read_checkpoint,
    restore,
)
from hybrid_ssm.training.folder import CHECKPOINT
from hybrid_ssm.training.run import Run


def train(run: Run, name: str, out: Path | None, resume: Path | None) -> None:
    """Fit and test, leaving the config, the logs, the scores and the checkpoint in one folder.

    A ``resume`` that does not exist is that of a run stopped in its first epoch, which starts anew.
    """
    system, data = run.model, run.datamodule
    config = run.full_config()
    saver = LastCheckpoint(Path(os.devnull), config)  # only the first process writes
    trainer = run.make_trainer([saver], logger=False, plugins=[AtomicCheckpointIO()])
    continues = bool(out and resume and out.resolve() in resume.resolve().parents)
    resume = resume if resume and resume.exists() else None
    if trainer.is_global_zero:
        _check(run, None if continues else out, resume)
        out = out or _new_version(Path("lightning_logs", name))
        write_text(out / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        saver.path = out / CHECKPOINT
        for path in [*unfinished_files(out), *unfinished_files(saver.path.parent)]:
            path.unlink()
        sizes = ", ".join(f"{split}: {len(items)}" for split, items in data.splits.items())
        print(sizes, "utterances")
    logger = TensorBoardLogger(out or os.devnull, name="", version="", default_hp_metric=False)
    trainer.logger = logger

    _fit(trainer, run, saver, resume, out)
    if not out or not trainer.is_global_zero:
        return
    write_text(out / "metrics.json", json.dumps(system.scores, indent=2) + "\n")
    headline = {
        f"final/{key}": value for key, value in system.scores.items() if key.count("/") == 1
    }
    logger.log_hyperparams({"model": system.settings, "data": data.settings}, headline)
    logger.finalize("success")
    stage = next((split for split in ("test", "val") if len(data.splits[split])), "train")
    print(f"\n{score_table(system.scores, stage)}\n")
    print(f"Model: {saver.path}\nLogs:  tensorboard --logdir {out}")


def _check(run: Run, out: Path | None, resume: Path | None) -> None:
    """Find what is wrong with the folder, the corpus or the checkpoint, before writing anything."""
    if out and out.exists() and set(out.iterdir()) - set(unfinished_files(out)):
        raise InputError(f"{out}: not empty; give another --out, or go on with --resume {out}")
    run.datamodule.prepare_data()
    run.datamodule.setup("fit")
    run.model.meet(run.datamodule)
    if resume:
        with naming(resume):
            restore(run.model, read_checkpoint(resume))


def _fit(
    trainer: Trainer, run: Run, saver: LastCheckpoint, resume: Path | None, out: Path | None
) -> None:
    """Fit, save and test. A full disk or a request to stop ends in one line."""
    # TensorBoard's thread prints its own traceback, besides handing the error to this one.
    report = threading.excepthook
    threading.excepthook = lambda e: None if isinstance(e.exc_value, OSError) else report(e)
    try:
        trainer.fit(run.model, run.datamodule, ckpt_path=resume, weights_only=True)
        if not saver.saved:  # there was no epoch to run
            trainer.save_checkpoint(saver.path, weights_only=False)
        if len(run.datamodule.splits["test"]):
            trainer.test(run.model, run.datamodule, verbose=False)
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror or error}") from error
    except MisconfigurationException as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from None
    except SIGTERMException:
        # Lightning would exit with 0, and a scheduler would take the job for finished.
        if trainer.is_global_zero:
            print(f"Stopped. Go on with: hybrid-ssm train --resume {out}", file=sys.stderr)
        sys.exit(143)
    finally:
        threading.excepthook = report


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
