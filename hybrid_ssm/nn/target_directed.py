"""A state that relaxes toward the target of the current phone."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.arguments import as_tensor
from hybrid_ssm.inference.checks import check
from hybrid_ssm.inference.nonlinear.model import as_inputs
from hybrid_ssm.settings import require

_EDGE = 1e-15  # keeps the logits of 0 and 1 finite


class TargetDirectedDynamics(nn.Module):
    """``z' = phi z + (1 - phi) target``, with a diagonal ``phi`` and a target for each phone.

    Args:
        phones: the number ``P`` of phones.
        states: the size ``n`` of the state.

    Attributes:
        targets: ``(P, n)`` in the state's units, float64; they start at zero.
        logits: ``(P, n)``, which `phi` is the sigmoid of, so that no gradient step takes it
            outside 0..1. ``phi`` starts at 0.75.
    """

    def __init__(self, phones: int, states: int = 3) -> None:
        super().__init__()
        require(phones >= 1, "phones", "1 or more", phones)
        require(states >= 1, "states", "1 or more", states)
        self.logits = nn.Parameter(torch.full((phones, states), 0.75, dtype=torch.float64).logit())
        self.targets = nn.Parameter(torch.zeros(phones, states, dtype=torch.float64))

    @property
    def phi(self) -> Tensor:
        """The time constants ``(P, n)``: the share of the way to the target left after a frame."""
        return self.logits.sigmoid()

    def forward(self, z: Tensor, phones: Tensor | int) -> Tensor:
        """The state one frame after ``z (..., n)``, under ``phones (...)``."""
        phones = as_inputs("phones", phones)
        return torch.lerp(self.targets[phones].to(z.dtype), z, self.phi[phones].to(z.dtype))

    def matrices(self, phones: Tensor) -> tuple[Tensor, Tensor]:
        """The same step as ``F (..., n, n)`` and ``u (..., n)``, for a filter."""
        phones = as_inputs("phones", phones)
        phi = self.phi[phones]
        return phi.diag_embed(), (1 - phi) * self.targets[phones]

    @torch.no_grad()
    def assign(self, phi: Any = None, targets: Any = None) -> None:
        """Take new values, each of a shape that broadcasts to ``(P, n)``."""
        if phi is not None:
            phi = self._fitted("phi", phi)
            inside = (phi >= 0) & (phi <= 1)
            require(bool(inside.all()), "phi", "values from 0 to 1", phi[~inside][:1].tolist())
            self.logits.copy_(phi.double().logit(_EDGE))
        if targets is not None:
            targets = self._fitted("targets", targets)
            check("targets", targets, "finite")
            self.targets.copy_(targets)

    def _fitted(self, name: str, value: Any) -> Tensor:
        value, shape = as_tensor(name, value), tuple(self.targets.shape)
        sizes = zip(reversed(value.shape), reversed(shape), strict=False)
        fits = value.ndim <= 2 and all(given in (1, wanted) for given, wanted in sizes)
        require(fits, name, f"a shape that broadcasts to {shape}", tuple(value.shape))
        return value
