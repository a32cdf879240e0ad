"""What training asks of a datamodule. Any other gives its loaders, and needs nothing more."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from hybrid_ssm.settings import plain
from hybrid_ssm.training.catalogue import name_of

Identity = Mapping[str, Any]


@runtime_checkable
class Described(Protocol):
    """A datamodule that tells a system what to build."""

    def describe(self) -> Mapping[str, Any]: ...


@runtime_checkable
class Divided(Described, Protocol):
    """A corpus that keeps track of its split, as `hybrid_ssm.data.base.DataModule` explains."""

    name: str
    settings: dict[str, Any]

    def prepare_data(self) -> None: ...
    def take_defaults(self, defaults: Mapping[str, Any]) -> None: ...
    def start_from(self, identity: Identity) -> None: ...
    def resume(self, identity: Identity) -> None: ...
    def score(self, identity: Identity, description: Any, selected: bool) -> str: ...
    def validates_as(self, identity: Identity) -> bool: ...
    def identity(self) -> dict[str, Any]: ...
    def summary(self) -> list[str]: ...
    def cautions(self) -> tuple[list[str], float]: ...
    def served(self, side: str) -> Sequence[Mapping[str, Any]]: ...
    def sample(self, frames: int) -> list[Any]: ...


def identity_of(datamodule: Any) -> dict[str, Any]:
    """A datamodule's name and settings, and its split if it keeps track of one."""
    if datamodule is None:
        return {}
    name = {"name": name_of(type(datamodule))}
    if isinstance(datamodule, Divided):
        return datamodule.identity() | name
    return {"settings": plain(datamodule.hparams)} | name
