"""Checkpoints: written atomically, read without running code, and complete in themselves."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write
from hybrid_ssm.settings import find_class
from hybrid_ssm.systems.base import FORMAT_VERSION, System


def read_checkpoint(path: Path | str) -> dict[str, Any]:
    """A checkpoint's contents, on the CPU."""
    with naming(path), Path(path).open("rb") as file:
        try:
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
            cls = find_class(System, checkpoint["hybrid_ssm"]["system"])
            system = cls(**checkpoint["hyper_parameters"])
            system.on_load_checkpoint(checkpoint)
            system.load_state_dict(checkpoint["state_dict"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"a damaged checkpoint ({str(error).splitlines()[0]})") from error
    return system.eval()


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's access to checkpoints, such that a kill or a full disk leaves the last one whole."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
