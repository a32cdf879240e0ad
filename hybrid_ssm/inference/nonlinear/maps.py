"""A model's dynamics or observation for a batch of frames, and the affine maps that fit it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.checks import not_covariance
from hybrid_ssm.inference.gaussian import Affine, eye_like, matvec, occurs, symmetrize
from hybrid_ssm.inference.nonlinear.functions import Function, floats_to, own_dtype, shortcut
from hybrid_ssm.inference.unimodal.recursion import FAULTS
from hybrid_ssm.inference.unimodal.roots import Belief

NOISES = {"f": "Q", "h": "R"}

_FEW_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Map:
    """``out = function(x, inputs) + offset + N(0, noise + variance(x, inputs))``.

    The function may be a matrix. The tensors share their leading dimensions, of which a compact
    map's may be 1. ``dtype`` is the one that the function takes.
    """

    name: str
    function: Tensor | Function
    offset: Tensor
    noise: Tensor
    inputs: Tensor | None
    dtype: torch.dtype
    angles: tuple[int, ...] = ()  # the outputs that are angles
    mode: Tensor | None = None  # for a function that differs by mode
    variance: Function | None = None
    state_angles: tuple[int, ...] = ()

    @property
    def linear(self) -> Affine | None:
        """The map itself, if nothing about it depends on the state."""
        if callable(self.function) or self.variance or self.angles or self.state_angles:
            return None
        return Affine(self.function, self.offset, self.noise)

    @property
    def own_dtype(self) -> torch.dtype | None:
        """That of the weights of its function, or beside a matrix of those of its variance."""
        return own_dtype(self.function if callable(self.function) else self.variance)

    def __call__(self, x: Tensor) -> Tensor:
        """The function alone at ``x (..., n)``, which may have further leading dimensions."""
        if isinstance(self.function, Tensor):
            return matvec(self.function, x)
        return self._rows(x).to(x.dtype).reshape(*x.shape[:-1], -1)

    def mean_at(self, x: Tensor) -> Tensor:
        """The output without noise, ``(..., m)``."""
        return self(wrap(x, self.state_angles)) + self.offset

    def variance_at(self, x: Tensor) -> Tensor:
        """``(..., m, m)``: the noise that depends on the state. NaN where it is no covariance."""
        m = self.offset.shape[-1]
        if not self.variance:
            return x.new_zeros(())
        value = self.variance(*self.arguments(x, own_dtype(self.variance))).to(x.dtype)
        if value.ndim == 2:
            return value.where(value >= 0, torch.nan).diag_embed().view(*x.shape[:-1], m, m)
        value = value.masked_fill(not_covariance(value.detach())[:, None, None], torch.nan)
        return symmetrize(value).view(*x.shape[:-1], m, m)

    def arguments(self, x: Tensor, dtype: torch.dtype | None = None) -> list[Tensor]:
        """What the function is called with for ``x (..., n)``: rows, and their inputs if any."""
        rows = floats_to(x.flatten(0, -2), dtype or self.dtype)
        if self.inputs is None:
            return [rows]
        own = self.inputs.shape[self.offset.ndim - 1 :]
        inputs = self.inputs.expand(*x.shape[:-1], *own).reshape(len(rows), *own)
        return [rows, floats_to(inputs, dtype or self.dtype)]

    def select(self, *index: Any) -> "Map":
        """The map at an index into the leading dimensions."""
        return replace(self, **{name: value[index] for name, value in self.tensors().items()})

    def per_frame(self) -> list["Map"]:
        """Split a map with the leading dimensions ``(B, T)`` into one for each frame."""
        tensors = self.tensors()
        parts = zip(*(value.unbind(1) for value in tensors.values()), strict=True)
        return [replace(self, **dict(zip(tensors, part, strict=True))) for part in parts]

    def approximate(self, state: Belief, fit: "Fit", y: Tensor | None = None) -> Affine:
        """The affine map that stands in for this one around a belief.

        Whole turns are added, so that the angles of ``f`` are nearest to the state's own, and those
        of ``h`` to ``y``'s. From there on, a filter can treat angles like any other number.
        """
        x, near = state.mean, wrap(state.mean, self.state_angles)
        if isinstance(self.function, Tensor) and not self.variance:
            matrix, offset, noise = self.function, self.offset, self.noise
        else:
            matrix, offset, noise = fit(self, state._replace(mean=near))
            offset, noise = offset + self.offset, noise + self.noise
        if self.state_angles:
            offset = offset - matvec(matrix, (x - near).detach())
        if self.angles and (target := x if self.name == "f" else y) is not None:
            gap = (target - matvec(matrix, x) - offset).detach()
            offset = offset + (gap - wrap(gap, self.angles)).nan_to_num()
        return Affine(matrix, offset, noise)

    def require_sound(self, affine: Affine, used: Tensor, t: int | None = None) -> None:
        """Refuse an approximation that is not finite where it is ``used (B, ...)``.

        The second dimension is the frame, unless that is ``t``.
        """
        faults = [affine.offset.isfinite().all(-1)]
        faults += [affine.noise.isfinite().flatten(-2).all(-1)] if self.variance else []
        for sound, fault in zip(faults, FAULTS[2 * (self.name == "h") :], strict=False):
            if occurs(bad := used & ~sound):
                sequence, *rest = bad.nonzero()[0].tolist()
                raise NumericalError(
                    f"sequence {sequence}, frame {rest[0] if t is None else t}: {fault}"
                )

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """``a - b`` for outputs ``(..., m)``, with angles taken the short way round."""
        return wrap(a - b, self.angles)

    @torch.no_grad()
    def probe(self, x: Tensor) -> None:
        """Refuse a function that does not take rows like ``x (n,)`` to rows of the right size."""
        n, m = len(x), len(self.offset)
        # With this many rows, a function that takes them for elements cannot pass by chance.
        rows = max(n, m) + 1
        x = x.repeat(rows, 1)
        if callable(self.function):
            _require_shape(self.name, lambda: self._rows(x), (rows, n), [(rows, m)])
        if variance := self.variance:
            arguments, shapes = self.arguments(x, own_dtype(variance)), [(rows, m), (rows, m, m)]
            _require_shape(NOISES[self.name], lambda: variance(*arguments), (rows, n), shapes)

    def _rows(self, x: Tensor) -> Tensor:
        assert callable(self.function)
        mode = {} if self.mode is None else {"mode": self.mode.expand(x.shape[:-1]).flatten()}
        return self.function(*self.arguments(x), **mode)

    def tensors(self) -> dict[str, Any]:
        """Its tensors, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def _require_shape(
    name: str, call: Callable[[], Any], given: tuple[int, ...], shapes: list[Any]
) -> None:
    expected = (
        f"{name}: expected a function from the shape {given} to {' or '.join(map(str, shapes))}"
    )
    try:
        value = call()
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{expected}, got one that fails: {error}") from error
    if not isinstance(value, Tensor) or value.shape not in shapes:
        got = tuple(value.shape) if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise InputError(f"{expected}, got {got}")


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
    return Affine(jacobian, value - matvec(jacobian, x), part.variance_at(x))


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


def wrap(x: Tensor, angles: tuple[int, ...]) -> Tensor:
    """``x (..., n)``, with the elements that are ``angles`` between minus and plus pi."""
    if not angles:
        return x
    circular = torch.tensor([i in angles for i in range(x.shape[-1])], device=x.device)
    return x - math.tau * (x.detach() / math.tau).round().where(circular, 0)
