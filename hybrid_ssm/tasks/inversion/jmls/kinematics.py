"""States that hold positions and their differences from frame to frame.

With ``order`` 2 the state is ``s[t] = (x[t], v[t], a[t])``, where ``v[t] = x[t] - x[t-1]`` and
``a[t] = v[t] - v[t-1]``. Only ``x[t]`` is news: the rest follows from it and from ``s[t-1]``.
"""

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import Affine, matvec


def differences(x: Tensor, order: int) -> Tensor:
    """The states ``(T, N)`` of positions ``(T, n)``; NaN where they reach before the first."""
    parts = [x]
    for _ in range(order):
        parts.append(parts[-1].diff(dim=0, prepend=torch.full_like(x[:1], torch.nan)))
    return torch.cat(parts, 1)


def state_dynamics(step: Affine) -> Affine:
    """From the map of a state to the next positions, ``(..., n, N)``, that to the next state."""
    n, N = step.matrix.shape[-2:]
    eye, ones = torch.eye(n).to(step.matrix), step.matrix.new_ones(N // n, N // n)
    # Each difference is the new position less all the lower differences of the frame before.
    spread, lower = eye.repeat(N // n, 1), torch.kron(ones.tril(-1), eye)
    return Affine(
        spread @ step.matrix - lower, matvec(spread, step.offset), spread @ step.noise @ spread.T
    )
