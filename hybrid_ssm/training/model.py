"""Trained models: plain modules that know how to run, and need no Lightning for it."""

import inspect
import re
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import nn

from hybrid_ssm.settings import construct

PREFIX = "trained."  # of a model's keys in the state of its system


class Model(nn.Module):
    """What a system trains, and keeps as its ``trained``.

    The constructor takes the description of the data, and by name those of the system's settings
    that it needs. A setting that earlier checkpoints lack has a default that keeps their meaning.
    """

    # State-dict keys of earlier releases: a regular expression, and what takes its place.
    respelled: ClassVar[dict[str, str]] = {}
    name = ""  # of the system whose checkpoint it came from

    def __init__(self, description: Any) -> None:
        super().__init__()
        self.description = description

    @classmethod
    def from_settings(cls, description: Any, settings: Mapping[str, Any]) -> Self:
        """The model of a system that has these ``settings``."""
        wanted = inspect.signature(cls).parameters
        own = {name: value for name, value in settings.items() if name in wanted}
        return construct(cls, own | {"description": description})

    @classmethod
    def present_key(cls, key: str, known: Collection[str]) -> str:
        """Which of a system's ``known`` state-dict keys ``key`` is, in any release's spelling."""
        if key in known:
            return key
        key = key.removeprefix(PREFIX)
        for pattern, replacement in cls.respelled.items():
            key = re.sub(pattern, replacement, key)
        return PREFIX + key if PREFIX + key in known else key

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return next(chain(self.buffers(), self.parameters())).device


class FromModel:
    """An attribute that a system passes on from its trained model: ``invert = FromModel()``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, system: Any, owner: Any) -> Any:
        if system is None:  # the class shows the model's signature and docstring
            return getattr(owner.model_type, self.name, self)
        return getattr(system.trained, self.name)
