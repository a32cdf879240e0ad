"""A system meets its data: their description, a sample of them, and its first parameters."""

from itertools import islice
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.settings import plain
from hybrid_ssm.training.catalogue import identity_of, name_of
from hybrid_ssm.training.checkpoint import load

_SAMPLE_BATCHES = 16  # that `System.initialise` sees of a plain DataLoader
# Remarks on a corpus, which may change when a file goes or the folder moves. No shape follows them.
_INCIDENTAL = ("bandwidth", "label_fault")


def description_for(system: Any, datamodule: Any) -> Any:
    """The datamodule's description, if it has all that the system needs."""
    description = plain(datamodule.describe()) if hasattr(datamodule, "describe") else {}
    if system.needs and (missing := sorted(system.needs.__required_keys__ - description.keys())):
        given = "a DataLoader" if datamodule is None else name_of(type(datamodule))
        raise InputError(
            f"the system {system.name} cannot learn from {given}, which does not describe the "
            f"data's {', '.join(missing)}. {system.needs.__doc__ or ''}"
        )
    return description


def require_same_description(saved: dict[str, Any], present: dict[str, Any]) -> None:
    """Refuse data that a checkpoint's parameters were not made for."""
    for key, value in saved.items():
        if key not in _INCIDENTAL and present.get(key) != value:
            raise InputError(f"the checkpoint was trained on data with other {key}")


def start(system: Any, sampled: bool) -> None:
    """Give a system its first parameters, the same in every process."""
    data, trainer = system.datamodule, system.trainer
    batches: Any = []
    if hasattr(data, "sample"):
        batches = data.sample(system.sample_frames)
    elif sampled:  # only if need be: a loader may be slow, or good for one pass only
        batches = islice(trainer.fit_loop._data_source.dataloader(), _SAMPLE_BATCHES)
    sample = [system._apply_batch_transfer_handler(batch) for batch in batches]
    source = system.init and load(system.init, type(system)).to(system.device)
    rewind_random_numbers()
    system.progress = {"seed": torch.initial_seed(), "stopped": False}
    with torch.no_grad():
        system.initialise(sample)
        if source:
            with naming(system.init):
                system.take_over(source)
    if source and hasattr(data, "inherit"):
        data.inherit(source.data)
        system.data = identity_of(data)
    if trainer.world_size > 1:
        # Machines round differently, and a clustering can make much of that. A pickled tensor
        # would arrive on its sender's device, so they travel on the CPU.
        state = move_data_to_device(system.state_dict(), "cpu")
        system.load_state_dict(trainer.strategy.broadcast(state))


def rewind_random_numbers() -> None:
    """Go back to the seed, so that the start depends on nothing that ran before it."""
    torch.manual_seed(torch.initial_seed())
