"""A training run, from its empty folder to its table of scores."""

import json
import os
import sys
import threading
from pathlib import Path

import yaml
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.model_helpers import is_overridden

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.tables import score_table
from hybrid_ssm.files import unfinished_files, write_text
from hybrid_ssm.training.checkpoint import load, read_checkpoint, restore
from hybrid_ssm.training.console import latest_scores
from hybrid_ssm.training.folder import CHECKPOINT, CONFIG, is_unused, new_version
from hybrid_ssm.training.run import Run
from hybrid_ssm.training.saving import LastCheckpoint
from hybrid_ssm.training.system import System


def train(run: Run, name: str, out: Path | None, resume: Path | None) -> None:
    """Fit and test, leaving the config, the logs, the scores and the checkpoint in one folder.

    A ``resume`` that does not exist is that of a run stopped in its first epoch, which starts anew.
    """
    config = run.full_config()
    saver = LastCheckpoint(Path(os.devnull), config)  # only the first process writes
    logs_here = config["trainer"].get("logger", True) is True
    trainer = run.make_trainer([saver], **{"logger": False} if logs_here else {})
    continues = bool(out and resume and out.resolve() in resume.resolve().parents)
    resume = resume if resume and resume.exists() else None
    if run.init and not resume:
        _start_from(run.init, run.model)
    if trainer.is_global_zero:
        _check(run, None if continues else out, resume)
        out = out or new_version(Path("lightning_logs", name))
        write_text(out / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        saver.path = out / CHECKPOINT
        for path in [*unfinished_files(out), *unfinished_files(saver.path.parent)]:
            path.unlink()
        if not config["trainer"].get("default_root_dir"):
            # Callbacks and profilers write there.
            trainer._default_root_dir = str(out)  # type: ignore[attr-defined]
        if splits := getattr(run.datamodule, "splits", None):
            print(
                ", ".join(f"{name}: {len(items)}" for name, items in splits.items()), "utterances"
            )
    if logs_here:
        trainer.logger = TensorBoardLogger(out or os.devnull, "", "", default_hp_metric=False)

    scores = _fit(trainer, run, saver, resume, out)
    if not out or not trainer.is_global_zero:
        return
    write_text(out / "metrics.json", json.dumps(scores, indent=2) + "\n")
    if logs_here and trainer.logger:
        headline = {f"final/{key}": value for key, value in scores.items() if key.count("/") <= 1}
        trainer.logger.log_hyperparams({k: config.get(k, {}) for k in ("model", "data")}, headline)
        trainer.logger.finalize("success")
    print(f"\n{score_table(scores)}\n\nModel: {saver.path}")
    if trainer.logger:
        print("Logs: ", f"tensorboard --logdir {out}" if logs_here else trainer.logger.log_dir)


def can_test(run: Run) -> bool:
    """Whether there are test data, and the system has a step for them."""
    if splits := getattr(run.datamodule, "splits", None):
        return len(splits["test"]) > 0 and is_overridden("test_step", run.model)
    return is_overridden("test_dataloader", run.datamodule) and is_overridden(
        "test_step", run.model
    )


def _start_from(path: Path, system: LightningModule) -> None:
    if isinstance(system, System):
        load(path, type(system))  # a bad one is refused before anything is written
        system.init = path
    else:
        load(path, system).train()


def _check(run: Run, out: Path | None, resume: Path | None) -> None:
    """Find what is wrong with the folder, the corpus or the checkpoint, before writing anything."""
    if out and not is_unused(out):
        raise InputError(f"{out}: not empty; give another --out, or go on with --resume {out}")
    # Another datamodule may need its trainer, or be set up only once: it is left to Lightning.
    if isinstance(run.model, System):
        if hasattr(run.datamodule, "identity"):
            run.datamodule.prepare_data()
            run.datamodule.setup("fit")
        elif hasattr(run.datamodule, "describe"):
            return
        run.model.prepare_for(run.datamodule)
        if resume:
            with naming(resume):
                restore(run.model, read_checkpoint(resume))


def _fit(
    trainer: Trainer, run: Run, saver: LastCheckpoint, resume: Path | None, out: Path | None
) -> dict[str, float]:
    """Fit, save and test, and return the scores. A full disk or a stop ends in one line."""
    # TensorBoard's thread prints its own traceback, besides handing the error to this one.
    report = threading.excepthook
    threading.excepthook = lambda e: None if isinstance(e.exc_value, OSError) else report(e)
    try:
        trainer.fit(run.model, datamodule=run.datamodule, ckpt_path=resume, weights_only=True)
        if not saver.saved:  # there was no epoch to run
            trainer.save_checkpoint(saver.path, weights_only=False)
        scores = latest_scores(trainer)
        if can_test(run):
            trainer.test(run.model, datamodule=run.datamodule, verbose=False)
        return scores | latest_scores(trainer)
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
