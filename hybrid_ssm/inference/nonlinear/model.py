"""Models whose dynamics or observation is any function, and the loop that filters them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import Frames, as_tensor, check
from hybrid_ssm.inference.gaussian import Affine, Gaussian, matvec, occurs
from hybrid_ssm.inference.models import LinearGaussian, expand, expect_model, last_size, shaped
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import recurse
from hybrid_ssm.inference.roots import Belief
from hybrid_ssm.settings import require

Function = Callable[..., Tensor]


@dataclass(frozen=True, init=False, eq=False)
class NonlinearGaussian:
    """A state-space model with additive Gaussian noise.

    ::

        x[0] ~ N(m0, P0)
        x[t] = f(x[t-1]) + u + N(0, Q)
        y[t] = h(x[t]) + d + N(0, R)

    ``f`` and ``h`` are each a matrix, or a function or module that takes states in rows,
    ``(N, n)``, to ``(N, n)`` or ``(N, m)``, each row on its own. Given ``f_inputs (B, T, ...)``,
    ``f`` is called with a second argument ``(N, ...)``, the inputs of each row's frame; likewise
    ``h``. ``angles`` lists the channels of ``y`` that are angles in radians, and so are the same
    after a whole turn. All else is as in `LinearGaussian`.
    """

    f: Tensor | Function
    Q: Tensor
    h: Tensor | Function
    R: Tensor
    m0: Tensor
    P0: Tensor
    u: Tensor
    d: Tensor
    f_inputs: Tensor | None
    h_inputs: Tensor | None
    angles: tuple[int, ...]

    def __init__(
        self,
        f: Any,
        Q: Any,
        h: Any,
        R: Any,
        m0: Any,
        P0: Any,
        u: Any = None,
        d: Any = None,
        f_inputs: Any = None,
        h_inputs: Any = None,
        angles: Any = (),
    ) -> None:
        n, m = last_size("Q", Q), last_size("R", R)
        Q = shaped("Q", Q, n, n)
        vars(self).update(
            f=f if callable(f) else shaped("f", f, n, n),
            Q=Q,
            h=h if callable(h) else shaped("h", h, m, n),
            R=shaped("R", R, m, m),
            m0=shaped("m0", m0, n),
            P0=shaped("P0", P0, n, n),
            u=Q.new_zeros(n) if u is None else shaped("u", u, n),
            d=Q.new_zeros(m) if d is None else shaped("d", d, m),
            f_inputs=_inputs("f", f, f_inputs),
            h_inputs=_inputs("h", h, h_inputs),
            angles=_angles(angles, m),
        )

    @classmethod
    def of(cls, model: Any) -> "NonlinearGaussian":
        """A linear or nonlinear model, as a nonlinear one."""
        expect_model("model", model, NonlinearGaussian, LinearGaussian)
        if isinstance(model, LinearGaussian):
            return cls(model.F, model.Q, model.H, model.R, model.m0, model.P0, model.u, model.d)
        return model

    def prior(self, frames: Frames, modes: int | None = None) -> Gaussian:
        """The belief about the first frame, checked, ``(B,)`` and then ``modes``."""
        return Gaussian(expand(frames, "m0", self.m0, modes), expand(frames, "P0", self.P0, modes))

    def dynamics(self, frames: Frames, modes: int | None = None) -> "Map":
        """The step into each frame, checked, ``(B, T)`` and then ``modes``."""
        return self._map(frames, modes, "f", "u", "Q")

    def observation(self, frames: Frames, modes: int | None = None) -> "Map":
        """The observation model of each frame, checked, ``(B, T)`` and then ``modes``."""
        return replace(self._map(frames, modes, "h", "d", "R"), angles=self.angles)

    def _map(self, frames: Frames, modes: int | None, name: str, *additive: str) -> "Map":
        function, inputs = getattr(self, name), getattr(self, f"{name}_inputs")
        offset, noise = (expand(frames, each, getattr(self, each), modes) for each in additive)
        if isinstance(function, Tensor):
            matrix = frames.parameter(name, function, 2, modes=modes, by_channel=name == "h")
            return Map(name, matrix, offset, noise, None, offset.dtype)
        if inputs is not None:
            inputs = _spread(f"{name}_inputs", inputs, frames)
            if modes:
                inputs = inputs[:, :, None].expand(*offset.shape[:3], *inputs.shape[2:])
        # A module works in the dtype of its weights. A plain function gets the working precision,
        # unless it fails in that, as it does if it multiplies by a float32 matrix of its own.
        own = [each.dtype for each in weights(function) if each.is_floating_point()]
        *preferred, last = own[:1] or dict.fromkeys([offset.dtype, frames.values.dtype])
        result = Map(name, function, offset, noise, inputs, last)
        first, x = result.select(*[0] * (offset.ndim - 1)), self.m0.flatten()[: self.Q.shape[-1]]
        for dtype in preferred:
            with suppress(InputError):
                replace(first, dtype=dtype).probe(x.to(offset))
                return replace(result, dtype=dtype)
        first.probe(x.to(offset))
        return result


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

    def __call__(self, x: Tensor) -> Tensor:
        """The function alone at ``x (..., n)``, which may have further leading dimensions."""
        if isinstance(self.function, Tensor):
            return matvec(self.function, x)
        return self.function(*self.arguments(x)).to(x.dtype).reshape(*x.shape[:-1], -1)

    def arguments(self, x: Tensor) -> list[Tensor]:
        """What the function is called with for ``x (..., n)``: rows, and their inputs if any."""
        # Copies, since a function may change its arguments in place.
        rows = x.flatten(0, -2).to(self.dtype, copy=True)
        if self.inputs is None:
            return [rows]
        own = self.inputs.shape[self.offset.ndim - 1 :]
        inputs = self.inputs.expand(*x.shape[:-1], *own).reshape(len(rows), *own)
        return [
            rows,
            inputs.to(self.dtype if inputs.is_floating_point() else inputs.dtype, copy=True),
        ]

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
        assert callable(self.function)
        n, m = len(x), len(self.offset)
        # With this many rows, a function that takes them for elements cannot pass by chance.
        rows = max(n, m) + 1
        expected = f"{self.name}: expected a function from the shape {(rows, n)} to {(rows, m)}"
        try:
            value = self.function(*self.arguments(x.repeat(rows, 1)))
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{expected}, got one that fails: {error}") from error
        if not isinstance(value, Tensor) or value.shape != (rows, m):
            got = tuple(value.shape) if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise InputError(f"{expected}, got {got}")

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


# A way to fit an affine map to a map's function around a belief.
Fit = Callable[[Map, Belief], Affine]


def weights(function: object) -> list[Tensor]:
    """A module's parameters and buffers. Anything else has none."""
    return [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []


def infer(model: NonlinearGaussian, frames: Frames, fit: Fit, **options: Any) -> Posterior:
    """Filter or smooth on torch, with ``fit`` standing in for each function at each frame."""

    y = frames.padded().unbind(1)

    def approximations(whole: Map) -> Callable[[int, Belief], Affine]:
        maps = whole.per_frame()

        def at(t: int, state: Belief) -> Affine:
            affine = maps[t].approximate(state, fit)
            # A state that is already lost is the time loop's to report.
            sound = frames.valid[:, t] & state.mean.isfinite().all(-1)
            if occurs(bad := sound & ~affine.offset.isfinite().all(-1)):
                where = f"sequence {int(bad.nonzero()[0])}, frame {t}"
                raise NumericalError(f"{where}: {whole.name} or its slope is not finite")
            return whole.facing(affine, state.mean, y[t])

        return at

    steps, views = approximations(model.dynamics(frames)), approximations(model.observation(frames))
    return recurse(frames, model.prior(frames), steps, views, **options)


def as_inputs(name: str, value: Any) -> Tensor:
    """Like `as_tensor`, but whole numbers stay whole, so that they can serve as indices."""
    real = as_tensor(name, value)
    if isinstance(value, Tensor):
        # As an index, torch takes uint8 for a mask, and refuses the other narrow types.
        return value if value.is_floating_point() or value.dtype == torch.bool else value.long()
    if real.requires_grad or not real.isfinite().all():
        return real
    return real.long() if np.asarray(value).dtype.kind in "iu" else real


def wrap(angle: Tensor) -> Tensor:
    """The same angle, between minus and plus pi."""
    return angle - math.tau * (angle.detach() / math.tau).round()


def _angles(angles: Any, m: int) -> tuple[int, ...]:
    listed = [] if angles is None else np.atleast_1d(np.asarray(angles, object)).tolist()
    whole = all(isinstance(i, Integral) and not isinstance(i, bool) for i in listed)
    sound = whole and all(-m <= i < m for i in listed)
    require(sound, "angles", f"a list of channels from 0 to {m - 1}", angles)
    return tuple(sorted({int(i) % m for i in listed}))


def _inputs(name: str, function: object, inputs: Any) -> Tensor | None:
    if inputs is None:
        return None
    if not callable(function):
        raise InputError(f"{name}_inputs: expected none, since {name} is a matrix")
    return as_inputs(f"{name}_inputs", inputs)


def _spread(name: str, inputs: Tensor, frames: Frames) -> Tensor:
    """``inputs (B, T, ...)``, checked, with each sequence's first frame in its padding."""
    B, T = frames.valid.shape
    if frames.single and inputs.shape[:1] == (T,) and inputs.shape[:2] != (1, T):
        inputs = inputs[None]
    if inputs.ndim < 2 or inputs.shape[0] not in (1, B) or inputs.shape[1] not in (1, T):
        raise InputError(f"{name}: expected the shape ({B}, {T}, ...), got {tuple(inputs.shape)}")
    inputs = inputs.to(frames.values.device).expand(B, T, *inputs.shape[2:])
    if frames.ragged:
        valid = frames.valid[(..., *[None] * (inputs.ndim - 2))]
        inputs = torch.where(valid, inputs, inputs[:, :1])
    if inputs.is_floating_point():
        if name == "h_inputs" and not frames.complete:
            unseen = frames.padded().isnan().all(-1)[(..., *[None] * (inputs.ndim - 2))]
            inputs = inputs.masked_fill(unseen & ~inputs.isfinite(), 0)
        check(name, inputs.detach(), "finite")
    return inputs
