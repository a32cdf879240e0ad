"""Keeping the parameters that validated best, without disturbing the training that goes on.

A system's ``progress`` has them under ``best``. Once training has ended they are the system's own,
and those that training would go on from wait under ``latest``.
"""

import copy
from typing import Any, Protocol

from hybrid_ssm.settings import require


class Validated(Protocol):
    """What is needed of a `System`."""

    progress: dict[str, Any]
    scores: dict[str, float]

    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: Any, /) -> Any: ...


def note_validation(
    system: Validated, scores: dict[str, float], monitor: str, epoch: int, keep: bool
) -> int:
    """The number of validations since the best. If this is it, maybe ``keep`` its parameters."""
    watched, sign = monitor.lstrip("-"), -1 if monitor.startswith("-") else 1
    require(watched in scores, "monitor", f"one of {', '.join(scores)}", monitor)
    best = system.progress.get("best")
    if best and not sign * scores[watched] < sign * best["scores"][watched]:
        best["stale"] += 1
        return best["stale"]
    state = copy.deepcopy(system.state_dict()) if keep else None
    system.progress["best"] = {"scores": scores, "state": state, "stale": 0, "epoch": epoch}
    return 0


def use_best(system: Validated) -> None:
    """Take the best parameters and their scores, if any were kept."""
    best = system.progress.get("best")
    if best and best["state"] and "latest" not in system.progress:
        latest = {"state": copy.deepcopy(system.state_dict()), "scores": system.scores}
        system.progress["latest"] = latest
        system.scores = system.scores | {f"val/{k}": float(v) for k, v in best["scores"].items()}
        system.load_state_dict(best["state"])


def use_latest(system: Validated) -> None:
    """Undo `use_best`, for training to go on."""
    if latest := system.progress.pop("latest", None):
        system.load_state_dict(latest["state"])
        system.scores = dict(latest["scores"])
