"""Scoring a checkpoint, on the corpus that it learned from or on another."""

from pathlib import Path
from typing import Any

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.training.catalogue import find_class
from hybrid_ssm.training.checkpoint import read_checkpoint, restore
from hybrid_ssm.training.config import stored_config
from hybrid_ssm.training.jobs.cluster import Agreement, together
from hybrid_ssm.training.jobs.console import latest_scores
from hybrid_ssm.training.jobs.fit import can_test
from hybrid_ssm.training.jobs.results import Results, results_of
from hybrid_ssm.training.run import Run


def evaluate(
    path: Path,
    root: Path | None,
    test: str | None,
    arguments: list[str],
    system: str | None = None,
    datamodule: str | None = None,
) -> tuple[Results, str] | None:
    """Test a checkpoint on ``root``, with ``arguments`` over its settings.

    Only the first of several processes gets the results, and a line on what was scored.
    """
    checkpoint = read_checkpoint(path)
    with naming(path):
        stored, saved = stored_config(checkpoint, system, datamodule), checkpoint["hybrid_ssm"]
    data_type = find_class("datamodule", stored["datamodule"])
    settings: dict[str, Any] = stored.get("data", {}) | ({"root": str(root)} if root else {})
    identity = saved["data"]
    if stored["datamodule"] != identity.get("name"):
        settings, identity = {"root": str(root)} if root else {}, identity | {"settings": {}}
    elif hasattr(data_type, "settings_to_score"):
        settings = data_type.settings_to_score(identity, root)
    config = {key: stored[key] for key in ("system", "datamodule", "model") if key in stored}
    selection = [f"--data.test={test}"] if test else []
    run = Run("evaluate", config | {"data": settings}, [*arguments, *selection], stored=True)

    data, subject = run.datamodule, "its datamodule's test data"
    trainer = run.make_trainer([Agreement()], logger=False)
    with naming(path):
        restore(run.model, checkpoint)
    if hasattr(data, "identity"):
        if "front_end" in settings and data.settings["front_end"] != settings["front_end"]:
            raise InputError("data.front_end: a model needs the front end that it was trained with")
        origin = data.score(identity, saved["description"], selected=bool(selection))
        subject = f"{len(data.splits['test'])} utterances of {origin}"
    if not can_test(run):
        notes = data.history.notes if hasattr(data, "history") else ()
        raise InputError("\n".join([*notes, "there is no test split: choose one with --data.test"]))
    run.model.scores = {}
    with together(trainer):
        trainer.test(run.model, datamodule=data, verbose=False)
        results = results_of(latest_scores(trainer), data)
    return (results, subject) if trainer.is_global_zero else None
