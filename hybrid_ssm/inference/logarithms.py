"""Probabilities in the log domain, where zero is a very negative number and not minus infinity.

That keeps NaN out of differences and out of gradients.
"""

import torch
from torch import Tensor


def log_zero(like: Tensor) -> float:
    """What stands for the logarithm of zero. A few of them can be added without overflow."""
    return torch.finfo(like.dtype).min / 64


def log(probabilities: Tensor) -> Tensor:
    """The logarithm, of any shape."""
    positive = probabilities > 0
    logarithms = torch.where(positive, probabilities, 1).log()
    return logarithms.masked_fill(~positive, log_zero(probabilities))


def log_adjoint(by_logarithms: Tensor, probabilities: Tensor) -> Tensor:
    """The gradient by the argument of `log`. A zero is part of the structure, and gets none."""
    return torch.where(probabilities > 0, by_logarithms / probabilities, 0)


def impossible(log_values: Tensor) -> Tensor:
    """Where a logarithm stands for zero."""
    return log_values < log_zero(log_values) / 2


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log-probabilities ``(..., K)`` and the log of their total ``(...)``, NaN if that is 0."""
    total = log_weights.logsumexp(-1)
    log_probs = (log_weights - total[..., None]).clamp(min=log_zero(total))
    return log_probs, total.masked_fill(impossible(total), torch.nan)


def prune(log_weights: Tensor, share: float) -> Tensor:
    """Zero the weights ``(..., K)`` that are below ``share`` of the largest."""
    if share == 0:
        return log_weights
    weak = (log_weights - log_weights.amax(-1, keepdim=True)).exp() < share
    return log_weights.masked_fill(weak, log_zero(log_weights))
