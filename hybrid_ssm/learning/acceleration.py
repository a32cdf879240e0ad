"""Anderson's acceleration of EM: extrapolate its last few steps to where they would vanish.

It acts on any dataclass of tensors, and on those inside it. Covariances and probabilities move in
coordinates in which every value is valid and zeros stay, and nothing depends on the data's units.
"""

from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import diagonal, eye_like, root
from hybrid_ssm.inference.models import SHAPES

NOISES = ("Q", "R", "P0")
CHAIN = ("transition", "initial")

_MEMORY = 10  # steps


class Anderson:
    """With EM's results ``g[i]`` and steps ``s[i] = g[i] - x[i]``, it leaps to the point below.

    ::

        g[k] - sum_i c[i] (g[i+1] - g[i])    where c minimises |s[k] - sum_i c[i] (s[i+1] - s[i])|
    """

    def __init__(self) -> None:
        self.point: Tensor | None = None  # where the present iteration began
        self.results: list[Tensor] = []
        self.steps: list[Tensor] = []
        self.reach = 4.0  # the longest leap allowed, in EM steps
        self.length = 0.0  # that of the last leap

    def extrapolate(self, following: Any) -> Any:
        """A model beyond the one that EM has made of the last, or None if there is none yet."""
        result, weights = _flattened(following)
        before, self.point = self.point, result
        if before is None:
            return None
        self.results = [*self.results[-_MEMORY:], result]
        self.steps = [*self.steps[-_MEMORY:], result - before]
        steps = torch.stack(self.steps, 1) * weights[:, None]
        changes, step = steps.diff(), steps[:, -1]
        sizes = changes.norm(dim=0).clamp(min=1e-300)
        c = torch.linalg.pinv(changes / sizes, rtol=1e-8) @ step / sizes
        leap = -torch.stack(self.results, 1).diff() @ c
        if not (weighted := leap * weights).norm() * step.norm() > 0:
            return None
        # Steps that grow are leaving a saddle, to which the formula would lead back.
        leap = leap if weighted @ step > 0 else -leap
        # No variance changes by more than e^2 at once, since EM cannot return from near zero.
        wanted = float(weighted.norm() / step.norm())
        self.reach *= 2 if self.length == self.reach else 1
        self.length = min(wanted, wanted / float(weighted.abs().max()), self.reach)
        self.point = result + leap * self.length / wanted
        return _moved(following, self.point - result)

    def reject(self) -> None:
        """The last leap lowered the likelihood: start afresh, with shorter ones."""
        self.point, self.results, self.steps = self.results[-1], self.results[-1:], self.steps[-1:]
        self.reach, self.length = max(1, self.length / 4), 0


def _flattened(model: Any) -> tuple[Tensor, Tensor]:
    """A model's coordinates ``(N,)``, and weights that make them comparable."""
    pairs = [torch.stack(torch.broadcast_tensors(*pair)).flatten(1) for pair in _parts(model)]
    values, weights = torch.cat(pairs, 1)
    return values, weights.nan_to_num(0, 0)


def _parts(model: Any) -> Iterator[tuple[Tensor, Tensor]]:
    for name, value in vars(model).items():
        if is_dataclass(value):
            yield from _parts(value)
        elif name in NOISES:
            L, d = _factors(value)
            share = 0.1 if name == "P0" else 1  # it governs only the first frames
            yield L + d.where(d > 0, 1).log().diag_embed(), share * d[..., None, :] / d[..., None]
        elif name in CHAIN:
            yield value.where(value > 0, 1).double().log(), value.sqrt()
        elif name in SHAPES:
            rows, *columns = (_spread(model.Q if k == "n" else model.R) for k in SHAPES[name])
            yield value.double(), columns[0] / rows[:, None] if columns else 1 / rows
        else:
            yield value.double(), torch.ones_like(value)


def _moved(model: Any, leap: Tensor) -> Any:
    """The model whose coordinates are greater by ``leap (N,)``."""
    new = {}
    for name, value in vars(model).items():
        size = len(_flattened(value)[0]) if is_dataclass(value) else value.numel()
        own, leap = leap[:size], leap[size:]
        if not own.any():
            continue
        if is_dataclass(value):
            new[name] = _moved(value, own)
        elif name in NOISES:
            (L, d), own = _factors(value), own.view_as(value)
            L = (L + own.tril(-1) + eye_like(L)) * (d * diagonal(own).exp())[..., None, :]
            new[name] = L @ L.mT
        elif name in CHAIN:
            new[name] = torch.nn.functional.normalize(value * own.view_as(value).exp(), 1, -1)
        else:
            new[name] = value + own.view_as(value)
    return replace(model, **new)


def _factors(cov: Tensor) -> tuple[Tensor, Tensor]:
    """A strictly lower ``L`` and ``d``, such that ``cov = (I + L) diag(d)^2 (I + L)'``."""
    L = root(cov.double())
    d = diagonal(L)
    return (L / d.where(d > 0, 1)[..., None, :]).tril(-1), d


def _spread(cov: Tensor) -> Tensor:
    return diagonal(cov).reshape(-1, cov.shape[-1]).mean(0).sqrt()
