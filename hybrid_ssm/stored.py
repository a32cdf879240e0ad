"""Letting torch open what holds things of ours, though none of our modules has been imported."""

from importlib import import_module
from typing import Any

from hybrid_ssm.lazy import after_import

_STATES = {"inference.gaussian": "Gaussian", "inference.posterior": "Mixture"}  # of the cells
# Importing these registers every operator, and every container that a program can take or give.
_OPERATORS = [
    "inference.forecasting",
    "inference.sampling",
    "inference.markov.hmm",
    "tasks.inversion.hybrid.chains",
]


def prepare_torch() -> None:
    """Prepare ``torch.load`` and ``torch.export.load``, as soon as each is imported."""
    after_import("torch.serialization", _allow_states)
    after_import("torch._export.serde.serialize", _register_operators)


def _allow_states() -> None:
    """Stand-ins, since torch is not yet whole when this runs, and so neither are the classes."""
    for module, name in _STATES.items():
        path = f"{__package__}.{module}"

        def new(_: type, *fields: Any, path: str = path, name: str = name) -> Any:
            return getattr(import_module(path), name)(*fields)

        stand_in = type(name, (), {"__new__": new, "__module__": path})
        import_module("torch.serialization").add_safe_globals([stand_in])


def _register_operators() -> None:
    for module in _OPERATORS:
        import_module(f"{__package__}.{module}")
