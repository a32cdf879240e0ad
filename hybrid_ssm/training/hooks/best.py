"""Keeping the parameters that validated best, without disturbing the training that goes on.

A system's ``progress`` has them under ``best``. Once training has ended, and in every checkpoint,
they are the system's own, and those that training goes on from wait under ``latest``.
"""

import copy
from typing import Any

from lightning import Callback, Trainer

from hybrid_ssm.settings import require


def note_validation(system: Any, scores: dict[str, float]) -> None:
    """Remember the parameters if these scores are the best so far, or stop if patience is over."""
    watched, sign = system.monitor.lstrip("-"), -1 if system.monitor.startswith("-") else 1
    require(watched in scores, "monitor", f"one of {', '.join(scores)}", system.monitor)
    best = system.progress.get("best")
    if not best or sign * scores[watched] < sign * best["scores"][watched]:
        state, epoch = copy.deepcopy(system.state_dict()), system.epochs_done
        system.progress["best"] = {"scores": scores, "state": state, "stale": 0, "epoch": epoch}
        return
    best["stale"] += 1
    if best["stale"] >= system.patience:
        system.progress["stopped"] = system.trainer.should_stop = True


def at_best(system: Any) -> tuple[dict[str, Any], dict[str, float], dict[str, Any]]:
    """The state, scores and progress that the system would have if training ended now."""
    best, state = system.progress.get("best"), system.state_dict()
    if not best or "latest" in system.progress:
        return state, system.scores, system.progress
    scores = system.scores | {f"val/{name}": float(v) for name, v in best["scores"].items()}
    latest = {"state": state, "scores": system.scores}
    return best["state"], scores, system.progress | {"latest": latest}


class UseBest(Callback):
    """Swaps the best parameters in when training ends, and out again when it goes on."""

    def on_train_start(self, trainer: Trainer, system: Any) -> None:
        if latest := system.progress.pop("latest", None):
            system.load_state_dict(latest["state"])
            system.scores = dict(latest["scores"])
        if not system.patience:
            system.progress.pop("best", None)

    def on_train_end(self, trainer: Trainer, system: Any) -> None:
        if "best" in system.progress:
            state, system.scores, system.progress = copy.deepcopy(at_best(system))
            system.load_state_dict(state)
