"""Checkpoints: written atomically, read without running code, and complete in themselves."""

import io
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write
from hybrid_ssm.training.catalogue import find_class
from hybrid_ssm.training.system import FORMAT_VERSION, System


def read_checkpoint(path: Path | str) -> dict[str, Any]:
    """A checkpoint's contents, on the CPU."""
    with naming(path), Path(path).open("rb") as file:
        try:
            _verify(file)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            version = int(checkpoint["hybrid_ssm"]["format"])
        except Exception:  # a damaged file can make torch raise nearly anything
            raise InputError("not a hybrid_ssm checkpoint, or a damaged one") from None
        if version > FORMAT_VERSION:
            raise InputError(f"its format, {version}, is from a newer hybrid_ssm: upgrade")
    return checkpoint


def load(path: Path | str) -> System:
    """The trained system in a checkpoint, on the CPU and ready for use."""
    checkpoint = read_checkpoint(path)
    with naming(path):
        try:
            cls = find_class("system", checkpoint["hybrid_ssm"]["system"])
            system = cls(**checkpoint["hyper_parameters"])
            restore(system, checkpoint)
        except (LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"a damaged checkpoint ({error!r:.100})") from error
    return system.eval()


def restore(system: System, checkpoint: dict[str, Any]) -> None:
    """Give a system a checkpoint's state, if its settings leave room for that."""
    system.on_load_checkpoint(checkpoint)
    try:
        system.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        saved = checkpoint["hyper_parameters"].items()
        changed = [f"model.{key} {value}" for key, value in saved if system.settings[key] != value]
        cause = f"they need {', '.join(changed)}" if changed else "it is damaged"
        raise InputError(f"its parameters do not fit the model: {cause}") from None


def _verify(file: BinaryIO) -> None:
    """Check the sums that torch ignores, and refuse what would unpack to more than the file."""
    with zipfile.ZipFile(file) as archive:
        if any(member.compress_type for member in archive.infolist()) or archive.testzip():
            raise zipfile.BadZipFile
    file.seek(0)


class LastCheckpoint(Checkpoint):
    """Saves to ``path`` after each epoch, with the ``config`` that can carry the run on."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.config, self.saved = path, config, False

    def on_train_epoch_end(self, trainer: Trainer, system: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        self.saved = True

    def on_save_checkpoint(
        self, trainer: Trainer, system: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["config"] = self.config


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
