"""Settings as plain values, and the classes that configs and checkpoints name."""

import dataclasses
import inspect
import os
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from hybrid_ssm.errors import InputError

T = TypeVar("T")


def plain(value: Any) -> Any:
    """The same value in built-in types only, as ``torch.load(weights_only=True)`` accepts."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain(dataclasses.asdict(value))
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def arguments_of(instance: object, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``given`` that the instance's constructor takes, as plain values."""
    accepted = inspect.signature(type(instance).__init__).parameters
    return {name: plain(value) for name, value in given.items() if name in accepted}


def require(condition: bool, name: str, expected: str, value: object) -> None:
    """Refuse the setting ``name`` unless the condition holds."""
    if not condition:
        raise InputError(f"{name}: expected {expected}, got {value!r}")


def suggestion(word: str, known: list[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    near = get_close_matches(word, known, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"


def find_class(base: type[T], name: str) -> type[T]:
    """The subclass of ``base`` with this ``name``.

    The only module ever imported is the one of that name beside ``base``'s own, so a config or a
    checkpoint cannot run code from elsewhere.
    """
    module = f"{base.__module__.rpartition('.')[0]}.{name}"
    if str(name).isidentifier() and find_spec(module):
        import_module(module)
    for cls in _descendants(base):
        if vars(cls).get("name") == name:
            return cls
    raise InputError(f"there is no {base.__name__.lower()} named {name!r}")


def _descendants(cls: type[T]) -> Iterator[type[T]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)
