"""Training small networks: Muon for the hidden matrices, Adam for the rest, and an average.

Nothing depends on the number of steps to come, so a run can stop or go on at any of them.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

_MOMENTUM, _SQUARES = 0.9, 0.98
_ADAM = 0.2  # its share of the rate
_WARM_UP, _DECAY = 20, 100  # steps
_AVERAGING = 8  # the average reaches back over about an eighth of the steps so far


def orthogonalise(matrix: Tensor) -> Tensor:
    """The same singular vectors with singular values near 1, by Newton-Schulz steps.

    The coefficients are Keller Jordan's. torch has this in bfloat16 only, which is slow on a CPU.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    X = matrix / (matrix.norm() + 1e-12)
    for _ in range(4):
        A = X @ X.T
        X = torch.addmm(X, torch.addmm(A, A, A, beta=-4.775, alpha=2.0315), X, beta=3.4445)
    return X


class Muon(torch.optim.AdamW):
    """Steps ``matrices`` along their orthogonalised momentum, and leaves a module's rest to AdamW.

    Only the matrices decay. The others move at a fifth of the rate ``lr``.
    """

    def __init__(
        self, module: nn.Module, matrices: list[nn.Parameter], lr: float, decay: float
    ) -> None:
        others = [p for p in module.parameters() if not any(p is each for each in matrices)]
        groups = [{"params": matrices, "weight_decay": decay}, {"params": others, "lr": lr * _ADAM}]
        super().__init__(groups, lr, (_MOMENTUM, _SQUARES), 1e-7, weight_decay=0, foreach=True)

    def schedule(self, rate: float, step: int) -> None:
        """Set the rate of a step, counted from 0: it rises toward ``rate``, then falls slowly."""
        rate *= min((step + 1) / _WARM_UP, 1 / math.sqrt(1 + step / _DECAY))
        matrices, others = self.param_groups
        matrices["lr"], others["lr"] = rate, _ADAM * rate

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss, group = closure() if closure else None, self.param_groups[0]
        with torch.no_grad():
            for weights in group["params"]:
                if not (state := self.state[weights]):  # AdamW loads no state without a step
                    state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(weights))
                momentum = state["exp_avg"].lerp_(weights.grad, 1 - _MOMENTUM)
                direction = orthogonalise(weights.grad.lerp(momentum, _MOMENTUM))
                rate = group["lr"] * max(1, len(weights) / weights.shape[1]) ** 0.5
                weights.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=rate)
                weights.grad = None  # so that AdamW passes over them
        super().step()
        return loss


def keep_average(average: nn.Module, learner: nn.Module, steps: int) -> None:
    """Move the parameters of ``average`` toward those that ``learner`` has after so many steps."""
    update = get_ema_multi_avg_fn(max(0, 1 - _AVERAGING / (steps + _AVERAGING - 1)))
    update(list(average.parameters()), list(learner.parameters()), steps)
