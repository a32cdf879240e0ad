"""A training run, from its empty folder to its table of scores."""

import os
import shlex
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, locked, unfinished_files, write_text
from hybrid_ssm.training.checkpoint import load, read_checkpoint, restore
from hybrid_ssm.training.datamodules import Described, Divided
from hybrid_ssm.training.jobs.cluster import Agreement, together
from hybrid_ssm.training.jobs.console import latest_scores
from hybrid_ssm.training.jobs.folder import CHECKPOINT, CONFIG, is_unused, new_version
from hybrid_ssm.training.jobs.results import results_of
from hybrid_ssm.training.jobs.saving import LastCheckpoint
from hybrid_ssm.training.jobs.stopping import advise
from hybrid_ssm.training.run import Run
from hybrid_ssm.training.system import System


def train(run: Run, name: str, out: Path | None, resume: Path | None) -> None:
    """Fit and test, leaving the config, the logs, the scores and the checkpoint in one folder.

    A ``resume`` that does not exist is that of a run stopped in its first epoch, which starts anew.
    """
    config = run.full_config()
    continues = bool(out and resume and out.resolve() in resume.resolve().parents)
    resume = resume if resume and resume.exists() else None
    earlier = read_checkpoint(resume) if resume else {}
    saver = LastCheckpoint(Path(os.devnull), config)  # only the first process writes
    shared = config | {"data": config.get("data", {}) | {"root": None}, "init": bool(run.init)}
    agreement = Agreement(settings=shared, checkpoint=earlier.get("global_step"))
    logs_here = config["trainer"].get("logger", True) is True
    trainer = run.make_trainer([saver, agreement], **{"logger": False} if logs_here else {})
    if resume and isinstance(run.datamodule, Divided):
        require_root(run.datamodule, earlier)
        if trainer.local_rank == 0:
            run.datamodule.prepare_data()
        run.datamodule.resume(earlier["hybrid_ssm"]["data"])
    elif run.init and not resume:
        _start_from(run.init, run)

    with ExitStack() as stack:
        advice = ""
        if trainer.is_global_zero:
            _check(run, None if continues else out, resume, earlier)
            out = out or new_version(Path("lightning_logs", name))
            stack.enter_context(locked(out))
            if resume and not continues:  # or a stop in the first epoch would start from nothing
                with atomic_write(out / CHECKPOINT) as file:
                    file.write(resume.read_bytes())
            _set_up(out, config, trainer)
            saver.path = out / CHECKPOINT
            advise(advice := f"Go on with: hybrid-ssm train --resume {shlex.quote(str(out))}")
            if isinstance(run.datamodule, Divided):
                print(*run.datamodule.summary(), sep="\n", flush=True)
                for caution in run.datamodule.cautions()[0]:
                    print(f"warning: {caution}", file=sys.stderr)
        if logs_here:
            trainer.logger = TensorBoardLogger(out or os.devnull, "", "", default_hp_metric=False)
        with together(trainer, advice):
            scores = _fit(trainer, run, saver, resume, out)
        if not out or not trainer.is_global_zero:
            return
        results = results_of(scores, run.datamodule)
        write_text(out / "metrics.json", results.json())
    if logs_here and trainer.logger:
        headline = {f"final/{key}": value for key, value in scores.items() if key.count("/") <= 1}
        trainer.logger.log_hyperparams({k: config.get(k, {}) for k in ("model", "data")}, headline)
        trainer.logger.finalize("success")
    best = run.model.progress.get("best", {}) if isinstance(run.model, System) else {}
    if "epoch" in best and best["state"]:
        print(f"The model is that of epoch {best['epoch']}, which validated best.")
    print(f"\n{results.table()}\n\nModel: {saver.path}")
    if trainer.logger:
        board = f"tensorboard --logdir {shlex.quote(str(out))}"
        print("Logs: ", board if logs_here else trainer.logger.log_dir)


def can_test(run: Run) -> bool:
    """Whether there are test data, and the system has a step for them."""
    data, has_step = run.datamodule, is_overridden("test_step", run.model)
    if isinstance(data, Divided):
        return has_step and len(data.served("test")) > 0
    return has_step and is_overridden("test_dataloader", data)


def require_root(data: Divided, checkpoint: dict[str, Any]) -> None:
    """Refuse to put generated data in the place of a checkpoint's corpus."""
    if checkpoint["hybrid_ssm"]["data"].get("fingerprint") and not data.settings.get("root"):
        raise InputError("data.root: give the checkpoint's corpus, as --data.root DIR")


def _start_from(path: Path, run: Run) -> None:
    if isinstance(run.model, System):
        load(path, type(run.model))  # a bad one is refused before anything is written
        run.model.init = path
    else:
        load(path, run.model).train()
    if isinstance(run.datamodule, Divided):
        run.datamodule.start_from(read_checkpoint(path)["hybrid_ssm"]["data"])


def _check(run: Run, out: Path | None, resume: Path | None, earlier: dict[str, Any]) -> None:
    """Find what is wrong with the folder, the corpus or the checkpoint, before writing anything."""
    if out and not is_unused(out):
        resuming = f"--resume {shlex.quote(str(out))}"
        raise InputError(f"{out}: not empty; give another --out, or go on with {resuming}")
    # Another datamodule may need its trainer, or be set up only once: it is left to Lightning.
    if isinstance(data := run.datamodule, Divided):
        data.prepare_data()
        if not len(data.served("train")):
            raise InputError("\n".join([*data.cautions()[0], "nothing to train on"]))
    elif isinstance(data, Described):
        return
    if isinstance(run.model, System):
        if resume:
            with naming(resume):
                restore(run.model, earlier)
        run.model.prepare_for(data)


def _set_up(out: Path, config: dict[str, Any], trainer: Trainer) -> None:
    write_text(out / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    for path in [*unfinished_files(out), *unfinished_files((out / CHECKPOINT).parent)]:
        path.unlink()
    if not config["trainer"].get("default_root_dir"):
        # Callbacks and profilers write there.
        trainer._default_root_dir = str(out)  # type: ignore[attr-defined]


def _fit(
    trainer: Trainer, run: Run, saver: LastCheckpoint, resume: Path | None, out: Path | None
) -> dict[str, float]:
    """Fit, save and test, and return the scores. A full disk ends in one line."""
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
    finally:
        threading.excepthook = report
