"""Training small networks: Muon for the hidden matrices, Adam for the rest, and an average.

Nothing depends on the number of steps to come, so a run can stop or go on at any of them.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM, _SQUARES = 0.9, 0.98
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


class Muon(torch.optim.Optimizer):
    """Steps ``matrices`` along their orthogonalised momentum, and a module's rest as Adam does.

    Only the matrices decay. The others move at a fifth of the rate ``lr``.
    """

    def __init__(
        self, module: nn.Module, matrices: list[nn.Parameter], lr: float, decay: float
    ) -> None:
        others = [p for p in module.parameters() if not any(p is each for each in matrices)]
        groups = [{"params": matrices}, {"params": others}]
        super().__init__(groups, {"lr": lr, "decay": decay, "steps": 0})

    def schedule(self, rate: float, step: int) -> None:
        """Set the rate of a step, counted from 0: it rises toward ``rate``, then falls slowly."""
        for group in self.param_groups:
            group["lr"] = min((step + 1) / _WARM_UP, 1 / math.sqrt(1 + step / _DECAY)) * rate

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        matrices, others = self.param_groups
        others["steps"] += 1
        with torch.no_grad():
            for weights in matrices["params"]:
                momentum = self._average(weights, "momentum", weights.grad, _MOMENTUM)
                direction = orthogonalise(weights.grad.lerp(momentum, _MOMENTUM))
                rate = matrices["lr"] * max(1, len(weights) / weights.shape[1]) ** 0.5
                weights.mul_(1 - matrices["lr"] * matrices["decay"]).sub_(direction, alpha=rate)
            bias = (1 - _SQUARES ** others["steps"]) ** 0.5 / (1 - _MOMENTUM ** others["steps"])
            rate = others["lr"] / 5 * bias
            for weights in others["params"]:
                momentum = self._average(weights, "momentum", weights.grad, _MOMENTUM)
                squares = self._average(weights, "squares", weights.grad.square(), _SQUARES)
                weights.addcdiv_(momentum, squares.sqrt() + 1e-7, value=-rate)
        return loss

    def _average(self, weights: Tensor, name: str, value: Tensor, memory: float) -> Tensor:
        if name not in self.state[weights]:
            self.state[weights][name] = torch.zeros_like(weights)
        return self.state[weights][name].lerp_(value, 1 - memory)


@torch.no_grad()
def keep_average(average: nn.Module, learner: nn.Module, steps: int) -> None:
    """Move the parameters of ``average`` toward those that ``learner`` has after so many steps."""
    share = min(1, _AVERAGING / (steps + _AVERAGING - 1))
    for mean, now in zip(average.parameters(), learner.parameters(), strict=True):
        mean.lerp_(now, share)
