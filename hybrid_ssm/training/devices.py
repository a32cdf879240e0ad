"""The precisions and devices that a system can learn on."""

from typing import Any

import torch
from lightning import Trainer

from hybrid_ssm.errors import InputError


def needs_float64(system: Any) -> bool:
    """Whether its state or its batches are in float64, as those of every shipped system are."""
    tensors = [*system.parameters(), *system.buffers()]
    shipped = getattr(system.needs, "__module__", "").startswith("hybrid_ssm.")
    return shipped or any(each.dtype == torch.float64 for each in tensors)


def require_suitable(system: Any, trainer: Trainer) -> None:
    """Refuse a trainer whose precision or device the system cannot use."""
    if trainer.precision not in system.precisions:
        cause = (
            "rounding to 16 bits leaves a filter's covariances indefinite"
            if "64" not in trainer.precision
            else "it gives each of its parts the precision that the part needs"
        )
        raise InputError(
            f"trainer.precision: {system.name} does not take {trainer.precision}, since {cause}; "
            "leave it at 32-true, under which float64 stays float64"
        )
    if trainer.strategy.root_device.type == "mps" and needs_float64(system):
        raise InputError(
            f"trainer.accelerator: {system.name} computes in float64, which Apple's GPUs lack; "
            "set it to cpu"
        )
