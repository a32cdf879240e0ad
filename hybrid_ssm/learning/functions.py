"""What the learners of a nonlinear model need of its ``f`` and ``h``."""

from typing import Any

from torch import Tensor, nn

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import matvec
from hybrid_ssm.inference.models import expand
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian, spread
from hybrid_ssm.learning.weights import Weights

# The names that the linear model has for each function's matrix, offset and noise.
LINEAR = {"f": ("F", "u", "Q"), "h": ("H", "d", "R")}


def modules_of(model: NonlinearGaussian) -> nn.ModuleDict:
    """Those of ``f`` and ``h`` that are modules."""
    parts = {name: getattr(model, name) for name in LINEAR}
    return nn.ModuleDict({k: part for k, part in parts.items() if isinstance(part, nn.Module)})


def by_frame(model: NonlinearGaussian, frames: Frames) -> dict[str, Tensor]:
    """The model's tensors other than the prior, each with the leading dimensions ``(B, T)``."""
    B, T, result = *frames.valid.shape, {}
    for name, linear in {"f": "F", "h": "H", "u": "u", "d": "d", "Q": "Q", "R": "R"}.items():
        if isinstance(value := getattr(model, name), Tensor):
            result[name] = expand(frames, linear, value)
    for name in ("f_inputs", "h_inputs"):
        if (inputs := getattr(model, name)) is not None:
            inputs = spread(name, inputs, frames)
            result[name] = inputs.expand(B, T, *inputs.shape[2:])
    return result


def linearise(
    model: NonlinearGaussian, name: str, weights: Weights, x: Tensor, rows: dict[str, Any]
) -> tuple[Tensor, Tensor, Tensor]:
    """`Weights.linearise` of ``f`` or ``h`` with its offset, given ``rows`` of `by_frame`."""
    offset, inputs = rows.get(LINEAR[name][1], 0), rows.get(f"{name}_inputs")
    if name in rows:
        by_weights = x.new_zeros(*rows[name].shape[:2], sum(weights.sizes))
        return matvec(rows[name], x) + offset, rows[name], by_weights
    arguments = (x,) if inputs is None else (x, inputs)
    value, by_state, by_weights = weights.linearise(getattr(model, name), *arguments)
    return value + offset, by_state, by_weights
