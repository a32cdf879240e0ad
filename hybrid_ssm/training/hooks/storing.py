"""What a system puts into a checkpoint, and takes out of one."""

from typing import Any

from hybrid_ssm.training.catalogue import class_path, identity_of
from hybrid_ssm.training.checkpoint import require_system, storable
from hybrid_ssm.training.hooks.best import at_best
from hybrid_ssm.training.hooks.starting import description_for, require_same_description
from hybrid_ssm.training.migrate import FORMAT, upgrade_checkpoint


def write_into(checkpoint: dict[str, Any], system: Any) -> None:
    """Make Lightning's checkpoint complete in itself, and the model in it the one to use."""
    state, scores, progress = at_best(system)
    if progress is not system.progress:
        checkpoint["state_dict"] = state
    checkpoint.pop("datamodule_hyper_parameters", None)
    checkpoint["hyper_parameters"] = storable(system.settings)
    checkpoint["hybrid_ssm"] = {
        "format": FORMAT,
        "system": system.name,
        "class": class_path(type(system)),
        "description": system.description,
        "data": storable(system.data),
        "progress": progress,
        "scores": scores,
    }


def read_from(checkpoint: dict[str, Any], system: Any) -> None:
    """Make a system ready for a checkpoint's parameters. Its datamodule takes the same split."""
    upgrade_checkpoint(checkpoint)
    saved = checkpoint["hybrid_ssm"]
    require_system(saved, type(system))
    progress = dict(saved["progress"])
    data = system.datamodule if system._trainer else None
    if data and hasattr(data, "resume"):
        data.resume(saved["data"])
        if data.followed and (description := description_for(system, data)) != system.description:
            system.adopt(description)
        if system.trainer.state.fn == "fit":
            system.data = identity_of(data)
            if not data.validates_as(saved["data"]):  # the scores to beat are of other utterances
                progress.pop("best", None)
    if not system._built:
        system.adopt(saved["description"])
    require_same_description(saved["description"], system.description)
    system.data = system.data or saved["data"]
    system.progress, system.scores = progress, saved["scores"]
