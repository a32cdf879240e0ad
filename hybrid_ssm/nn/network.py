"""A set of MLPs as plain tensors, with the derivatives that learning their weights needs."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import matvec
from hybrid_ssm.inference.nonlinear.recording.trace import pure

_HEIGHT, _STEEPNESS = 1.72, 2 / 3


class Layers(NamedTuple):
    """What a network computes on its way: each layer's input with a trailing 1, and the rest.

    Shapes: ``inputs (..., n + 1)``, ``hidden (..., J + 1)``, ``output (..., m)``, and the output's
    derivatives ``by_hidden (..., m, J)``, in the hidden units' sums, and ``by_state (..., m, n)``.
    """

    inputs: Tensor
    hidden: Tensor
    output: Tensor
    by_hidden: Tensor
    by_state: Tensor


class Network(NamedTuple):
    """``K`` maps ``second [g(first [x - centre; 1]); 1]``, where ``g(a) = 1.72 tanh(2 a / 3)``.

    Shapes: ``first (K, J, n + 1)``, ``second (K, m, J + 1)``, ``centre (n,)``. If ``linear``,
    ``g(a) = a``. In the methods, ``which (...)`` chooses a network for each ``x (..., n)``.
    """

    first: Tensor
    second: Tensor
    centre: Tensor
    linear: bool = False

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that a result depends on."""
        return self.first, self.second, self.centre

    def __call__(self, x: Tensor, which: Tensor | int = 0) -> Tensor:
        """The output ``(..., m)``."""
        which = which if len(self.first) > 1 else 0
        return _output(x, self.first[which], self.second[which], self.centre, self.linear)

    def layers(self, x: Tensor, which: Tensor | int = 0) -> Layers:
        """The output with its derivatives."""
        first, second, inputs = self.first[which], self.second[which], _with_one(x - self.centre)
        hidden, slope = self._activate(matvec(first, inputs))
        hidden, by_hidden = _with_one(hidden), second[..., :-1] * slope[..., None, :]
        return Layers(
            inputs, hidden, matvec(second, hidden), by_hidden, by_hidden @ first[..., :-1]
        )

    def shape_arguments(self) -> dict[str, Tensor | float]:
        """What a kernel needs besides the weights."""
        centre = self.centre.double().contiguous()
        return {"centre": centre, "hidden": self.first.shape[1], "linear": self.linear}

    def _activate(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        if self.linear:
            return sums, torch.ones_like(sums)
        tanh = torch.tanh(_STEEPNESS * sums)
        return _HEIGHT * tanh, _HEIGHT * _STEEPNESS * (1 - tanh.square())


def _with_one(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


@pure
def _output(x: Tensor, first: Tensor, second: Tensor, centre: Tensor, linear: bool) -> Tensor:
    sums = _apply(first, x - centre)
    return _apply(second, sums if linear else _HEIGHT * torch.tanh(_STEEPNESS * sums))


def _apply(layer: Tensor, x: Tensor) -> Tensor:
    weights, biases = layer[..., :-1], layer[..., -1]
    return (
        torch.nn.functional.linear(x, weights, biases)
        if layer.ndim == 2
        else matvec(weights, x) + biases
    )
