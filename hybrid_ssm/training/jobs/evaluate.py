"""Scoring a checkpoint, on the corpus that it learned from or on another."""

from pathlib import Path

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.training.checkpoint import read_checkpoint, restore
from hybrid_ssm.training.config import stored_config
from hybrid_ssm.training.datamodules import Divided
from hybrid_ssm.training.jobs.cluster import Agreement, together
from hybrid_ssm.training.jobs.console import latest_scores
from hybrid_ssm.training.jobs.fit import can_test, require_root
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
    identity, settings = saved["data"], dict(stored.get("data", {}))
    if stored["datamodule"] != identity.get("name"):
        settings = identity["settings"] = {}
    settings.pop("download_url", None)  # a checkpoint does not get to say what comes from where
    if root and str(root.resolve()) != settings.get("root"):
        settings = {k: v for k, v in settings.items() if k != "download"} | {"root": str(root)}
    config = {key: stored[key] for key in ("system", "datamodule", "model") if key in stored}
    selection = [f"--data.test={test}"] if test else []
    run = Run("evaluate", config | {"data": settings}, [*arguments, *selection], stored=True)

    data, subject = run.datamodule, "its datamodule's test data"
    trainer = run.make_trainer([Agreement()], logger=False)
    with naming(path):
        restore(run.model, checkpoint)
    if isinstance(data, Divided):
        require_root(data, checkpoint)
        if "front_end" in settings and data.settings["front_end"] != settings["front_end"]:
            raise InputError("data.front_end: a model needs the front end that it was trained with")
        origin = data.score(identity, saved["description"], selected=bool(selection))
        subject = f"{len(data.served('test'))} utterances of {origin}"
    if not can_test(run):
        notes = data.cautions()[0] if isinstance(data, Divided) else ()
        raise InputError("\n".join([*notes, "there is no test split: choose one with --data.test"]))
    run.model.scores = {}
    with together(trainer):
        trainer.test(run.model, datamodule=data, verbose=False)
        results = results_of(latest_scores(trainer), data)
    return (results, subject) if trainer.is_global_zero else None
