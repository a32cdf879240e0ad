"""Writing checkpoints: after each epoch, atomically, and complete in themselves."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hybrid_ssm.files import atomic_write
from hybrid_ssm.settings import plain
from hybrid_ssm.training.catalogue import class_path, identity_of
from hybrid_ssm.training.checkpoint import read_checkpoint, storable
from hybrid_ssm.training.jobs import stopping
from hybrid_ssm.training.jobs.console import latest_scores
from hybrid_ssm.training.migrate import FORMAT
from hybrid_ssm.training.system import System


class LastCheckpoint(Checkpoint):
    """Saves to ``path`` after each epoch, with the ``config`` that can carry the run on."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.config, self.saved = path, config, False

    def on_train_epoch_end(self, trainer: Trainer, system: LightningModule) -> None:
        stopping.check()
        trainer.save_checkpoint(self.path, weights_only=False)
        if board := getattr(system, "board", None):  # a stop may leave it no time for this
            board.flush()
        self.saved = True

    def on_save_checkpoint(
        self, trainer: Trainer, system: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["config"] = self.config
        if isinstance(system, System):
            return
        # Any other LightningModule gets here what a System writes for itself.
        checkpoint.pop("datamodule_hyper_parameters", None)
        checkpoint["hyper_parameters"] = self.config.get("model", {})
        checkpoint["hybrid_ssm"] = {
            "format": FORMAT,
            "system": type(system).__name__,
            "class": class_path(type(system)),
            "description": {},
            "data": storable(plain(identity_of(getattr(trainer, "datamodule", None)))),
            "scores": latest_scores(trainer),
        }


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
