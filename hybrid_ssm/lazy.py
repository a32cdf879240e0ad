"""Packages whose public names are imported on first use.

The command line then starts without torch, and filters and trained models run without Lightning.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any


def exports(package: str, names: dict[str, list[str]]) -> tuple[list[str], Callable[[str], Any]]:
    """A package's ``__all__`` and ``__getattr__``, from the names in each of its modules."""
    homes = {name: module for module, group in names.items() for name in group}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return sorted(homes), find


def after_import(name: str, action: Callable[[], object]) -> None:
    """Act once the module ``name`` has been imported, by whomever: at once, if it has."""
    if name in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _Watch(name, action))


class _Watch:
    """Leaves the finding to the other finders, and has its loader act afterwards."""

    def __init__(self, name: str, action: Callable[[], object]) -> None:
        self.name, self.action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != self.name:
            return None
        specs = (each.find_spec(name, path, target) for each in sys.meta_path if each is not self)
        if spec := next(filter(None, specs), None):
            loader: Any = spec.loader
            execute = loader.exec_module
            loader.exec_module = lambda module: (execute(module), self.action())
        return spec
