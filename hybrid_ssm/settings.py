"""Settings as plain values, and the words in which a bad one is refused."""

import dataclasses
import inspect
import os
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, cast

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


def record_settings(instance: Any) -> dict[str, Any]:
    """The settings, as plain values or tensors, of a module or datamodule under construction.

    Its ``hparams`` get what all its constructors were given, a subclass's over its base's.
    Lightning's ``save_hyperparameters`` would drop any argument named ``frame``.
    """
    given: dict[str, Any] = {}
    call = inspect.currentframe()
    while call := call and call.f_back:
        if call.f_code.co_name == "__init__":
            names, _, others, values = inspect.getargvalues(call)
            if names and values.get(names[0]) is instance:
                given |= {name: values[name] for name in names[1:] if name in values}
                given |= values.get(others, {}) if others else {}
    instance.hparams.update(given)
    instance._log_hyperparams = False
    accepted = inspect.signature(type(instance).__init__).parameters
    any_name = any(each.kind == each.VAR_KEYWORD for each in accepted.values())
    return {
        name: value.detach().clone() if hasattr(value, "detach") else plain(value)
        for name, value in given.items()
        if any_name or name in accepted
    }


def construct(cls: type[T], settings: Mapping[str, Any]) -> T:
    """Call a constructor with plain values. Where it expects a dataclass, a dict becomes one."""
    expected, arguments = inspect.signature(cls).parameters, dict(settings)
    for name in arguments.keys() & expected.keys():
        for kind in (expected[name].annotation, type(expected[name].default)):
            if isinstance(arguments[name], Mapping) and dataclasses.is_dataclass(kind):
                arguments[name] = construct(cast(type, kind), arguments[name])
    return cls(**arguments)


def require(condition: bool, name: str, expected: str, value: object) -> None:
    """Refuse the setting ``name`` unless the condition holds."""
    if not condition:
        raise InputError(f"{name}: expected {expected}, got {value!r}")


def suggestion(word: str, known: list[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    folded = {name.casefold(): name for name in known}
    # A setting's own name, given without its section or under the wrong one, counts as nearest.
    ending = "." + word.casefold().rpartition(".")[2]
    near = [name for name in folded if name.endswith(ending)]
    near = near or get_close_matches(word.casefold(), folded, n=1)
    if near:
        return f"did you mean {folded[near[0]]!r}?"
    return f"choose from {', '.join(known[:30])}{', ...' * (len(known) > 30)}"
