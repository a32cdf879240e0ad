"""Trained models: plain modules that know how to run, and need no Lightning for it."""

from itertools import chain
from typing import Any

import torch
from torch import nn


class Model(nn.Module):
    """What a system trains, and keeps as its ``trained``.

    A subclass's constructor takes the ``description`` of the data and the system's ``settings``.
    """

    name = ""  # of the system whose checkpoint it came from

    def __init__(self, description: Any) -> None:
        super().__init__()
        self.description = description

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
