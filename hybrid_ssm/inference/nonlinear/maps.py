"""A model's dynamics or observation for a batch of frames, and the affine maps that fit it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.gaussian import Affine, eye_like, matvec
from hybrid_ssm.inference.nonlinear.functions import Function, floats_to, shortcut
from hybrid_ssm.inference.unimodal.roots import Belief

_FEW_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Map:
    """``out = function(x, inputs) + offset + N(0, noise)``; the function may be a matrix.

    Its tensors share their leading dimensions. ``dtype`` is the one that the function takes.
    """

    name: str
    function: Tensor | Function
    offset: Tensor
    noise: Tensor
    inputs: Tensor | None
    dtype: torch.dtype
    angles: tuple[int, ...] = ()  # the outputs that are angles
    mode: Tensor | None = None  # for a function that differs by mode

    def __call__(self, x: Tensor) -> Tensor:
        """The function alone at ``x (..., n)``, which may have further leading dimensions."""
        if isinstance(self.function, Tensor):
            return matvec(self.function, x)
        return self._rows(x).to(x.dtype).reshape(*x.shape[:-1], -1)

    def arguments(self, x: Tensor) -> list[Tensor]:
        """What the function is called with for ``x (..., n)``: rows, and their inputs if any."""
        rows = floats_to(x.flatten(0, -2), self.dtype)
        if self.inputs is None:
            return [rows]
        own = self.inputs.shape[self.offset.ndim - 1 :]
        inputs = self.inputs.expand(*x.shape[:-1], *own).reshape(len(rows), *own)
        return [rows, floats_to(inputs, self.dtype)]

    def select(self, *index: Any) -> "Map":
        """The map at an index into the leading dimensions."""
        return replace(self, **{name: value[index] for name, value in self._tensors().items()})

    def per_frame(self) -> list["Map"]:
        """Split a map with the leading dimensions ``(B, T)`` into one for each frame."""
        tensors = self._tensors()
        parts = zip(*(value.unbind(1) for value in tensors.values()), strict=True)
        return [replace(self, **dict(zip(tensors, part, strict=True))) for part in parts]

    def approximate(self, state: Belief, fit: "Fit") -> Affine:
        """The affine map that stands in for this one around a belief."""
        if isinstance(self.function, Tensor):
            return Affine(self.function, self.offset, self.noise)
        matrix, offset, noise = fit(self, state)
        return Affine(matrix, offset + self.offset, noise + self.noise)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """``a - b`` for outputs ``(..., m)``, with angles taken the short way round."""
        if not self.angles:
            return a - b
        circular = torch.tensor([i in self.angles for i in range(a.shape[-1])], device=a.device)
        return torch.where(circular, wrap(a - b), a - b)

    def facing(self, affine: Affine, x: Tensor, y: Tensor) -> Affine:
        """``affine``, with whole turns added so that its angles at ``x`` are nearest to ``y``'s.

        From there on, a filter can treat angles like any other channel.
        """
        if not self.angles:
            return affine
        with torch.no_grad():
            predicted = matvec(affine.matrix, x) + affine.offset
            turns = (y - predicted - self.difference(y, predicted)).nan_to_num()
        return affine._replace(offset=affine.offset + turns)

    @torch.no_grad()
    def probe(self, x: Tensor) -> None:
        """Refuse a function that does not take rows like ``x (n,)`` to rows of the right size."""
        n, m = len(x), len(self.offset)
        # With this many rows, a function that takes them for elements cannot pass by chance.
        rows = max(n, m) + 1
        expected = f"{self.name}: expected a function from the shape {(rows, n)} to {(rows, m)}"
        try:
            value = self._rows(x.repeat(rows, 1))
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{expected}, got one that fails: {error}") from error
        if not isinstance(value, Tensor) or value.shape != (rows, m):
            got = tuple(value.shape) if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise InputError(f"{expected}, got {got}")

    def _rows(self, x: Tensor) -> Tensor:
        assert callable(self.function)
        mode = {} if self.mode is None else {"mode": self.mode.expand(x.shape[:-1]).flatten()}
        return self.function(*self.arguments(x), **mode)

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


# A way to fit an affine map to a map's function around a belief.
Fit = Callable[[Map, Belief], Affine]


def first_order(part: Map, state: Belief) -> Affine:
    """The first-order Taylor expansion of a map's function at the means ``(..., n)``."""
    x = state.mean
    rows, m, n = x.shape[:-1].numel(), part.offset.shape[-1], x.shape[-1]
    if linearise := shortcut(part.function, "linearise"):
        value, jacobian = linearise(*part.arguments(x))
        expected = ((rows, m), (rows, m, n))
        if (value.shape, jacobian.shape) != expected:
            raise InputError(
                f"{part.name}.linearise: expected the shapes {tuple(expected[0])} and "
                f"{expected[1]}, got {tuple(value.shape)} and {tuple(jacobian.shape)}"
            )
        value, jacobian = (
            each.to(x.dtype).unflatten(0, x.shape[:-1]) for each in (value, jacobian)
        )
    else:
        with _differentiable():
            value, jacobian = _by_autograd(part, x, m)
    return Affine(jacobian, value - matvec(jacobian, x), x.new_zeros(()))


def _by_autograd(part: Map, x: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """Values ``(..., m)`` and Jacobians ``(..., m, n)``. Rows are independent, so a backward pass
    gives one output's gradient in all of them.
    """
    if not native.symbolic() and x.shape[:-1].numel() > _FEW_ROWS:
        value, vjp = torch.func.vjp(part, x.clone())[:2]
        return value, torch.stack([vjp(unit.expand_as(value))[0] for unit in eye_like(value)], -2)
    # Each pass has a fixed cost, so it is better to make one, through m copies of each row.
    values, vjp = torch.func.vjp(part, x.expand(m, *x.shape).clone())[:2]
    units = eye_like(values).view(m, *[1] * (x.ndim - 1), m).expand_as(values)
    return values[0], vjp(units)[0].movedim(0, -2)


@contextmanager
def _differentiable() -> Iterator[None]:
    """Leave inference mode, in which torch 2.10 silently takes every derivative for zero."""
    if torch.__version__ < "2.13" and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


def wrap(angle: Tensor) -> Tensor:
    """The same angle, between minus and plus pi."""
    return angle - math.tau * (angle.detach() / math.tau).round()
