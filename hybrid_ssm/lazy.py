"""Packages whose public names are imported on first use.

The command line then starts without torch, and filters and trained models run without Lightning.
"""

import sys
from collections.abc import Callable
from importlib import import_module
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
