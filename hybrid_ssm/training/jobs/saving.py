"""Writing checkpoints: after each epoch, atomically, and complete in themselves."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hybrid_ssm.files import atomic_write
from hybrid_ssm.training.best import use_best, use_latest
from hybrid_ssm.training.checkpoint import complete_checkpoint, read_checkpoint, write_split
from hybrid_ssm.training.datamodules import identity_of
from hybrid_ssm.training.jobs import stopping
from hybrid_ssm.training.jobs.console import latest_scores
from hybrid_ssm.training.jobs.folder import CHECKPOINT
from hybrid_ssm.training.system import System


class LastCheckpoint(Checkpoint):
    """Saves the model to use after each epoch, with the ``config`` that can carry the run on."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.config, self.saved = path, config, False

    def on_fit_start(self, trainer: Trainer, system: LightningModule) -> None:
        self.data = identity_of(getattr(trainer, "datamodule", None))
        if trainer.is_global_zero:
            in_run = self.path.parent.name == CHECKPOINT.parent.name
            write_split(self.path.parents[in_run], self.data)

    def on_train_epoch_end(self, trainer: Trainer, system: LightningModule) -> None:
        stopping.check()
        if isinstance(system, System):
            use_best(system)
        trainer.save_checkpoint(self.path, weights_only=False)
        self.saved = True
        if isinstance(system, System):
            use_latest(system)
            if system.board:  # a stop may leave it no time for this
                system.board.flush()

    def on_train_end(self, trainer: Trainer, system: LightningModule) -> None:
        if any(isinstance(each, StochasticWeightAveraging) for each in trainer.callbacks):  # type: ignore[attr-defined]
            self.saved = False  # the average has only now become the model

    def on_save_checkpoint(
        self, trainer: Trainer, system: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A corpus's settings are in its identity, less those that name its files.
        private = ["init", *["data"] * ("splits" in self.data)]
        checkpoint["config"] = {k: v for k, v in self.config.items() if k not in private}
        if not isinstance(system, System):  # which does this for itself
            known = type(system), self.config.get("model", {}), self.data
            complete_checkpoint(checkpoint, *known, description={}, scores=latest_scores(trainer))


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's access to checkpoints. A kill or a full disk leaves the last one whole."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
