"""Scoring a checkpoint, on the corpus that it learned from or on another."""

from pathlib import Path
from typing import Any, NamedTuple

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.training.catalogue import find_class
from hybrid_ssm.training.checkpoint import read_checkpoint, restore
from hybrid_ssm.training.config import stored_config
from hybrid_ssm.training.console import latest_scores
from hybrid_ssm.training.fit import can_test
from hybrid_ssm.training.run import Run


class Evaluation(NamedTuple):
    """The test scores, and a line on what was scored."""

    scores: dict[str, float]
    subject: str


def evaluate(
    path: Path,
    root: Path | None,
    test: str | None,
    arguments: list[str],
    system: str | None = None,
    datamodule: str | None = None,
) -> Evaluation | None:
    """Test a checkpoint on ``root``, with ``arguments`` over its settings.

    Only the first of several processes gets a result.
    """
    checkpoint = read_checkpoint(path)
    with naming(path):
        stored, saved = stored_config(checkpoint, system, datamodule), checkpoint["hybrid_ssm"]
    data_type = find_class("datamodule", stored["datamodule"])
    settings: dict[str, Any] = stored.get("data", {}) | ({"root": str(root)} if root else {})
    elsewhere = False
    if stored["datamodule"] != saved["data"].get("name"):
        settings, elsewhere = {"root": str(root)} if root else {}, True
    elif hasattr(data_type, "settings_to_score"):
        settings, elsewhere = data_type.settings_to_score(saved["data"], root)
    config = {key: stored[key] for key in ("system", "datamodule", "model") if key in stored}
    selection = [f"--data.test={test}"] if test else []
    run = Run("evaluate", config | {"data": settings}, [*arguments, *selection], stored=True)

    data, subject = run.datamodule, "its datamodule's test data"
    with naming(path):
        restore(run.model, checkpoint)
    if hasattr(data, "identity"):
        if "front_end" in settings and data.settings["front_end"] != settings["front_end"]:
            raise InputError("data.front_end: a model needs the front end that it was trained with")
        if elsewhere or selection:
            data.trained_on = saved["description"]
        origin = "another corpus than it was" if elsewhere else "the corpus it was"
        subject = f"{len(data.splits['test'])} utterances of {origin} trained on"
    if not can_test(run):
        raise InputError("there is no test split: choose one with --data.test")
    run.model.scores = {}
    trainer = run.make_trainer([], logger=False)
    trainer.test(run.model, datamodule=data, verbose=False)
    scores = latest_scores(trainer)
    return Evaluation(scores, subject) if trainer.is_global_zero else None
