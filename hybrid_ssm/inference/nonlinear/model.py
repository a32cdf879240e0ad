"""Models whose dynamics or observation is any function."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.checks import checked
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.models import LinearGaussian, expand, expect_model, last_size, shaped
from hybrid_ssm.inference.nonlinear.functions import Function, PerMode, matrix, with_inputs
from hybrid_ssm.inference.nonlinear.maps import NOISES, Map, wrap
from hybrid_ssm.inference.tracing import refuse_export
from hybrid_ssm.inference.unimodal.precision import refuse_boundless
from hybrid_ssm.settings import require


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
    ``h``. ``Q`` and ``R`` may be such functions too, of the same state as ``f`` and ``h``, that
    give variances ``(N, m)`` or covariances ``(N, m, m)``. They get the inputs if they take them.

    ``angles`` lists the channels of ``y`` that are angles in radians, and so are the same after a
    whole turn, and ``state_angles`` the states that are. All else is as in `LinearGaussian`.

    As the modes of a `Switching` model, ``f`` and ``h`` may also be lists, with one for each mode.
    """

    f: Tensor | Function
    Q: Tensor | Function
    h: Tensor | Function
    R: Tensor | Function
    m0: Tensor
    P0: Tensor
    u: Tensor
    d: Tensor | None
    f_inputs: Tensor | None
    h_inputs: Tensor | None
    angles: tuple[int, ...]
    state_angles: tuple[int, ...]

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
        state_angles: Any = (),
    ) -> None:
        n = last_size("P0", P0) if callable(Q) else last_size("Q", Q)
        m = None if callable(R) else last_size("R", R)
        Q, R = (
            x if callable(x) else shaped(name, x, k, k)
            for name, x, k in (("Q", Q, n), ("R", R, m or 0))
        )
        f, h, m0 = _function("f", f, n, n), _function("h", h, m, n), shaped("m0", m0, n)
        m = h.shape[-2] if isinstance(h, Tensor) else m
        if d is not None:
            d = shaped("d", d, m or (1, *as_tensor("d", d).shape)[-1])
        vars(self).update(
            f=f,
            Q=Q,
            h=h,
            R=R,
            m0=m0,
            P0=shaped("P0", P0, n, n),
            u=m0.new_zeros(n) if u is None else shaped("u", u, n),
            d=m0.new_zeros(m) if d is None and m else d,
            f_inputs=_inputs("f", (f, Q), f_inputs),
            h_inputs=_inputs("h", (h, R), h_inputs),
            angles=_angles("angles", angles, m, "channels"),
            state_angles=_angles("state_angles", state_angles, n, "states"),
        )

    @classmethod
    def of(cls, model: Any) -> "NonlinearGaussian":
        """A linear or nonlinear model, as a nonlinear one."""
        expect_model("model", model, NonlinearGaussian, LinearGaussian)
        if isinstance(model, LinearGaussian):
            return cls(model.F, model.Q, model.H, model.R, model.m0, model.P0, model.u, model.d)
        return model

    @property
    def channels(self) -> int | None:
        """The size of ``y``, unless only calling ``h`` can tell."""
        return None if self.d is None else self.d.shape[-1]

    @property
    def example(self) -> Tensor:
        """``(n,)``: a state at which to try the functions."""
        m0 = self.m0.detach() if self.m0.requires_grad else self.m0
        return m0 if m0.ndim == 1 else m0.flatten(0, -2)[0]

    def wrap(self, x: Tensor) -> Tensor:
        """States ``(..., n)``, with their angles between minus and plus pi."""
        return wrap(x, self.state_angles)

    def prior(self, frames: Frames, modes: int | None = None, compact: bool = False) -> Gaussian:
        """The belief about the first frame, checked, ``(B,)`` and then ``modes``."""
        refuse_boundless(self.P0, *(x for x in (self.Q, self.R) if isinstance(x, Tensor)))
        mean, cov = (expand(frames, k, vars(self)[k], modes, compact=compact) for k in ("m0", "P0"))
        if modes and self.state_angles:  # the modes are to be mixed, so they start on one turn
            mean = mean[:, :1] + self.wrap(mean - mean[:, :1])
        return Gaussian(mean, cov)

    def dynamics(self, frames: Frames, modes: int | None = None) -> Map:
        """The step into each frame, checked, ``(B, T)`` and then ``modes``."""
        return self.map("f", frames, modes)

    def observation(self, frames: Frames, modes: int | None = None) -> Map:
        """The observation model of each frame, checked, ``(B, T)`` and then ``modes``."""
        return self.map("h", frames, modes)

    def map(
        self, name: str, frames: Frames, modes: int | None = None, compact: bool = False
    ) -> Map:
        """The map of ``f`` or of ``h``. A ``compact`` one is for the core, and is not probed."""
        own, shift = vars(self), "u" if name == "f" else "d"
        function, noise, inputs = own[name], own[NOISES[name]], own[f"{name}_inputs"]
        m = self.m0.shape[-1] if name == "f" else frames.values.shape[-1]

        def additive(key: str, value: Any, *shape: int) -> Tensor:
            if isinstance(value, Tensor):
                return expand(frames, key, value, modes, compact=compact)
            leading = (*frames.values.shape[:2], modes or 0)[: 2 + bool(modes)]
            zeros = frames.values.new_zeros(*[1] * len(leading), *shape, dtype=frames.precision)
            return zeros if compact else zeros.expand(*leading, *shape)

        variance = with_inputs(noise, inputs is not None) if callable(noise) else None
        offset, noise = additive(shift, own[shift], m), additive(NOISES[name], noise, m, m)
        mode = None
        if isinstance(function, Tensor):
            form: dict[str, Any] = {"modes": modes, "by_channel": name == "h", "compact": compact}
            function = frames.parameter(name, function, 2, **form)
        elif isinstance(function, PerMode):
            expected = f"{modes} functions, one for each mode" if modes else "one function"
            refuse_export(f"a list of functions as {name}")
            require(function.count == modes, name, expected, function.count)
            mode = torch.arange(function.count, device=offset.device)[None, None]
            mode = mode if compact else mode.expand(offset.shape[:-1])
        if inputs is not None:
            inputs = spread(f"{name}_inputs", inputs, frames)
            inputs = inputs[:, :, None] if modes else inputs
            leading = offset.shape[:-1]
            inputs = inputs if compact else inputs.expand(*leading, *inputs.shape[len(leading) :])
        angles = self.state_angles if name == "f" else self.angles
        angles = (
            angles if self.channels or name == "f" else _angles("angles", angles, m, "channels")
        )
        part = Map(
            name,
            function,
            offset,
            noise,
            inputs,
            offset.dtype,
            angles,
            mode,
            variance,
            self.state_angles,
        )
        turning = name == "h" and self.state_angles
        if (callable(function) or variance) and (turning or not compact):
            part = self._probed(part, frames)
        return self._with_angles(part) if turning else part

    def _probed(self, part: Map, frames: Frames) -> Map:
        """The map, checked, with the dtype that its function is to be called in.

        A module works in that of its weights. A plain function gets the working precision, unless
        it fails in that, as it does if it multiplies by a float32 matrix of its own.
        """

        def probed(dtype: torch.dtype) -> Map:
            for first in _firsts(part):
                replace(first, dtype=dtype).probe(self.example.to(part.offset))
            return replace(part, dtype=dtype)

        own = part.own_dtype
        for dtype in () if own else (part.dtype, torch.float32):
            with suppress(InputError):
                return probed(dtype)
        return probed(own or frames.given_dtype)

    @torch.no_grad()
    def _with_angles(self, h: Map) -> Map:
        """A channel that goes round when one of the states does is an angle too."""
        if native.traced() or h.offset.is_meta:
            return h
        x = self.example.to(h.offset)
        turned = x + math.tau * torch.eye(len(x)).to(x)[[*self.state_angles]]
        gaps = torch.cat([first(turned) - first(x.expand_as(turned)) for first in _firsts(h)])
        round_trip = ((gaps.abs() - math.tau).abs() < 1e-4).any(0)
        return replace(h, angles=tuple(sorted({*h.angles, *round_trip.nonzero()[:, 0].tolist()})))


def _firsts(part: Map) -> list[Map]:
    """The map of the first frame, for each function that it has."""
    first = part.select(*[0] * (part.offset.ndim - 1))
    return [first] if part.mode is None else [replace(first, mode=k) for k in part.mode[0, 0]]


def as_inputs(name: str, value: Any) -> Tensor:
    """Like `as_tensor`, but whole numbers stay whole, so that they can serve as indices."""
    real = as_tensor(name, value)
    if isinstance(value, Tensor):
        # As an index, torch takes uint8 for a mask, and refuses the other narrow types.
        return value if value.is_floating_point() or value.dtype == torch.bool else value.long()
    if real.requires_grad or not real.isfinite().all():
        return real
    return real.long() if np.asarray(value).dtype.kind in "iu" else real


def _function(name: str, value: Any, m: int | None, n: int) -> Tensor | Function:
    if isinstance(value, list | tuple) and any(map(callable, value)):
        return PerMode(name, value, m, n)
    return value if callable(value) else matrix(name, value, m, n)


def _angles(name: str, angles: Any, m: int | None, what: str) -> tuple[int, ...]:
    listed = () if angles is None else angles
    if not isinstance(listed, list | tuple):  # which torch.compile can read, unlike an array
        listed = np.atleast_1d(np.asarray(angles, object)).tolist()
    whole = all(isinstance(i, Integral) and not isinstance(i, bool) for i in listed)
    sound = whole and all(not m or -m <= i < m for i in listed)
    require(sound, name, f"a list of {what}" + (f" from 0 to {m - 1}" if m else ""), angles)
    return tuple(sorted({int(i) % m if m else int(i) for i in listed}))


def _inputs(name: str, functions: tuple[Any, ...], inputs: Any) -> Tensor | None:
    if inputs is None:
        return None
    if not any(map(callable, functions)):
        raise InputError(f"{name}_inputs: expected none, since {name} is a matrix")
    return as_inputs(f"{name}_inputs", inputs)


def spread(name: str, inputs: Tensor, frames: Frames) -> Tensor:
    """``inputs (B, T, ...)``, checked, with each sequence's first frame in its padding.

    Either size may be 1.
    """
    B, T = frames.valid.shape
    if frames.single and inputs.shape[:1] == (T,) and inputs.shape[:2] != (1, T):
        inputs = inputs[None]
    if inputs.ndim < 2 or inputs.shape[0] not in (1, B) or inputs.shape[1] not in (1, T):
        raise InputError(f"{name}: expected the shape ({B}, {T}, ...), got {tuple(inputs.shape)}")
    inputs = inputs.to(frames.values.device)
    if frames.ragged and inputs.shape[1] > 1:
        valid = frames.valid[(..., *[None] * (inputs.ndim - 2))]
        inputs = torch.where(valid, inputs, inputs[:, :1])
    if inputs.is_floating_point():
        if native.screen(inputs.detach()):
            return inputs
        if name == "h_inputs" and not frames.complete:
            unseen = frames.padded().isnan().all(-1)[(..., *[None] * (inputs.ndim - 2))]
            inputs = inputs.masked_fill(unseen & ~inputs.isfinite(), 0)
        inputs = checked(name, inputs, "finite")
    return inputs
