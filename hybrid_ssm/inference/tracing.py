"""What torch.compile, torch.export and torch.func make of the functions that are not operators."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch.utils import _pytree

from hybrid_ssm import native
from hybrid_ssm.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_LIBRARIES: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Have torch.compile call a function as it is, at the cost of a graph break.

    It would otherwise unroll a loop over frames, and compile it again for every length. The
    function also keeps its `full_precision`.
    """
    reason = f"{function.__name__} branches on its values, so it runs outside the graph"

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Not as a decorator, since that would import the compiler, which takes seconds.
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(call, reason=reason)(*arguments, **keywords)
        coarse = [each.fp32_precision for each in _LIBRARIES]
        if torch._C._is_any_autocast_enabled() or {*coarse} - {"none", "ieee"}:
            with full_precision(coarse):
                return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call


@contextmanager
def full_precision(settings: list[str]) -> Iterator[None]:
    """Suspend autocast and TF32. Their three digits would lose a position of 5000 known to 0.1."""
    try:
        for library in _LIBRARIES:
            library.fp32_precision = "ieee"
        with torch._C._DisableAutocast():
            yield
    finally:
        for library, setting in zip(_LIBRARIES, settings, strict=True):
            library.fp32_precision = setting


def untraceable(function: Callable[P, T]) -> Callable[P, T]:
    """As `eager`, and refuse the other tracers: for what keeps a state or runs to convergence."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        native.refuse_jit()
        refuse_export(function.__qualname__)
        if torch._C._are_functorch_transforms_active():
            raise InputError(f"{function.__qualname__} cannot run under torch.vmap or torch.func")
        return function(*arguments, **keywords)

    return eager(call)


def refuse_export(what: str) -> None:
    """Refuse torch.export, for work whose steps are not known before it runs."""
    if torch.compiler.is_exporting():
        raise InputError(f"torch.export cannot record {what}: use torch.compile")


def container(kind: type[T]) -> type[T]:
    """Let torch.vmap and torch.export take and return a class's instances, field by field."""
    name = f"hybrid_ssm.{kind.__name__}"
    if issubclass(kind, tuple):
        _pytree._register_namedtuple(kind, serialized_type_name=name)
        return kind

    def flatten(instance: Any) -> tuple[list[Any], list[str]]:
        return [*vars(instance).values()], [*vars(instance)]

    def with_keys(instance: Any) -> tuple[list[Any], list[str]]:
        return [(_pytree.GetAttrKey(k), v) for k, v in vars(instance).items()], [*vars(instance)]

    def unflatten(values: Any, names: list[str]) -> T:
        instance = object.__new__(kind)  # torch also fills it with what a constructor would refuse
        vars(instance).update(zip(names, values, strict=True))
        return instance

    _pytree.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys
    )
    return kind
