"""Training a system's weights by the extended Kalman filter."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.learning.parameter_ekf import ParameterEKF
from hybrid_ssm.learning.weight_filter import Blocks
from hybrid_ssm.settings import require
from hybrid_ssm.training.recursive import RecursiveSystem
from hybrid_ssm.training.system import Batch


class EKFSystem(RecursiveSystem):
    """Learns every parameter that requires a gradient, with a `ParameterEKF` named ``ekf``.

    A subclass gives `outputs`. If it makes layers in `build`, it calls this class's last. Training,
    validation and test report the ``mse`` of a target. Batches of 16 to 32 samples are fastest.

    Args:
        blocks: unit keeps only the covariances within each unit, for large networks.
        kept: the share of the data's information that is kept from one pass to the next.
        patience: stop after this many validations without a lower error, and go back to the best
            parameters; 0 never stops.
    """

    monitor = "mse"

    def __init__(self, blocks: Blocks = "full", kept: float = 0.1, patience: int = 0) -> None:
        super().__init__(patience)
        require(0 < kept <= 1, "kept", "a share above 0", kept)
        self.blocks, self.kept = blocks, kept

    def outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The outputs ``(..., m)`` for a batch, and their targets, which are NaN where missing."""
        raise NotImplementedError

    def build(self, description: Any) -> None:
        parts = nn.Module()  # the system itself cannot be a part of its own filter
        for name, part in (*self.named_children(), *self.named_parameters(recurse=False)):
            if name not in ("anchor", "ekf"):
                setattr(parts, name, part)
        self.ekf = ParameterEKF(parts, self.blocks)

    @torch.enable_grad()
    def update(self, batch: Batch) -> Statistics:
        return _squared(self.ekf.correct(*self.outputs(batch)))

    def review(self, totals: Statistics) -> dict[str, float]:
        spreads = {f"weight_std/{k}": v.mean().sqrt() for k, v in self.ekf.variances().items()}
        spreads["noise_std"] = self.ekf.noise.mean().sqrt()
        return super().review(totals) | {name: float(std) for name, std in spreads.items()}

    def reopen(self) -> None:
        self.ekf.forget(self.kept)

    def assess(self, batch: Batch) -> Statistics:
        outputs, targets = self.outputs(batch)
        return _squared(targets - outputs.reshape(targets.shape))


def _squared(errors: Tensor) -> Statistics:
    return {"mse": errors.double().square().nansum(), "frames": (~errors.isnan()).sum()}
