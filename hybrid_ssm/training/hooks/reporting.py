"""From a system's sums to its scores, and from those to the loggers."""

import math
from collections.abc import Mapping

from lightning import LightningModule
from torch import Tensor
from torchmetrics import Metric

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.settings import require


def scores_of(sums: Mapping[str, Tensor], metric: Metric | None) -> dict[str, float]:
    """The sums for each frame, and what the metric computes. The metric starts again."""
    require(not sums or "frames" in sums, "assess", "a sum named frames", list(sums))
    scores = {name: float(v / sums["frames"]) for name, v in sums.items() if name != "frames"}
    if metric is not None:
        scores |= {name: float(value) for name, value in metric.compute().items()}
        metric.reset()
    return scores


def log_scores(system: LightningModule, scores: dict[str, float], epoch: int) -> None:
    """Hand scores such as ``val/rmse/tt_x`` to the callbacks and the loggers, if all are finite."""
    for name, value in scores.items():
        if not math.isfinite(value):
            raise NumericalError(f"training diverged: {name} is {value} in epoch {epoch}")
    # For callbacks to watch. Each value costs a round of messages, so the parts stay out.
    whole = {name: value for name, value in scores.items() if name.count("/") == 1}
    system.log_dict(whole, logger=False, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
    # TensorBoard groups its charts by what comes before the first slash.
    tags = {name.replace("/", "_", name.count("/") - 1): value for name, value in scores.items()}
    for logger in system.loggers:
        logger.log_metrics(tags, epoch)
