"""What a model's ``f`` or ``h`` may be, and what can be asked of it."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.arguments import as_tensor
from hybrid_ssm.inference.models import shaped

Function = Callable[..., Tensor]


def own_dtype(function: object) -> torch.dtype | None:
    """The dtype that a function has to be called in: that of its weights, if it has any."""
    if not isinstance(function, nn.Module) or isinstance(function, PerMode):
        return None
    tensors = chain(function.parameters(), function.buffers())
    return next((each.dtype for each in tensors if each.is_floating_point()), None)


def shortcut(function: object, name: str, *replaced: str) -> Any:
    """The method ``name``, which stands in for calling the function, and for the ``replaced``.

    None if there is no such method, or if a subclass or a hook has changed what it stands in for.
    """
    if getattr(function, "_forward_hooks", None) or getattr(function, "_forward_pre_hooks", None):
        return None
    for owner in (function, *type(function).__mro__):
        defined = getattr(owner, "__dict__", {})
        if name in defined:
            return getattr(function, name)
        if any(method in defined for method in ("forward", "__call__", *replaced)):
            return None
    return None


def hold(module: nn.Module, name: str, value: Any) -> None:
    """Make a part of a model an attribute of a module, and a tensor one of its buffers."""
    if not isinstance(value, Tensor) or isinstance(value, nn.Parameter):
        setattr(module, name, value)
    else:
        # A copy, which loading a state dict may write to; unless the caller is training it.
        module.register_buffer(name, value if value.requires_grad else value.clone())


class PerMode(nn.Module):
    """A function or a matrix ``(m, n)`` for each mode of a switching model."""

    def __init__(self, name: str, parts: Sequence[Any], m: int | None, n: int) -> None:
        super().__init__()
        self.count = len(parts)
        for k, part in enumerate(parts):
            hold(self, f"mode{k}", part if callable(part) else matrix(f"{name}[{k}]", part, m, n))

    @property
    def parts(self) -> list[Any]:
        """Each mode's function or matrix."""
        return [getattr(self, f"mode{k}") for k in range(self.count)]

    def forward(self, x: Tensor, *inputs: Tensor, mode: Tensor) -> Tensor:
        """Put each row of ``x (N, n)`` through the function of its ``mode (N,)``."""
        order, results = mode.argsort(stable=True), []
        groups = order.split(mode.bincount(minlength=self.count).tolist())
        for part, rows in zip(self.parts, groups, strict=True):
            if isinstance(part, Tensor):
                results.append(x[rows] @ part.to(x).mT)
            elif len(rows):
                given = [each[rows] for each in (x, *inputs)]
                dtype = own_dtype(part) or x.dtype
                results.append(part(*(floats_to(each, dtype) for each in given)).to(x.dtype))
        return torch.cat(results)[order.argsort()]


def matrix(name: str, value: Any, m: int | None, n: int) -> Tensor:
    """``value (..., m, n)``, where an ``m`` that is not known is that of the value."""
    return shaped(name, value, m or (1, 1, *as_tensor(name, value).shape)[-2], n)


def with_inputs(function: Function, given: bool) -> Function:
    """A noise's function, which need not take the inputs that are ``given`` to ``f`` or ``h``."""
    if not given:
        return function
    with suppress(ValueError):  # torch's own functions have no signature, and take one tensor
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
        if len(parameters) > 1 or any(p.kind == p.VAR_POSITIONAL for p in parameters):
            return function
    return _StateAlone(function)


class _StateAlone(nn.Module):
    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, _: Tensor) -> Tensor:
        return self.function(x)


def floats_to(value: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy, which a function may change in place: in ``dtype``, unless it is whole numbers."""
    return value.to(dtype if value.is_floating_point() else value.dtype, copy=True)
