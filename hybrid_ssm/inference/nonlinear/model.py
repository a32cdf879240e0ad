"""Models whose dynamics or observation is any function, and the loop that filters them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.checks import checked
from hybrid_ssm.inference.gaussian import Affine, Gaussian, occurs
from hybrid_ssm.inference.models import LinearGaussian, expand, expect_model, last_size, shaped
from hybrid_ssm.inference.nonlinear.functions import Function, PerMode, own_dtype
from hybrid_ssm.inference.nonlinear.maps import Fit, Map
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import eager, refuse_export
from hybrid_ssm.inference.unimodal.precision import refuse_boundless
from hybrid_ssm.inference.unimodal.recursion import Linearise, Options, recurse
from hybrid_ssm.inference.unimodal.roots import Belief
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
    ``h``. ``angles`` lists the channels of ``y`` that are angles in radians, and so are the same
    after a whole turn. All else is as in `LinearGaussian`.

    As the modes of a `Switching` model, ``f`` and ``h`` may also be lists, with one for each mode.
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
        Q, f, h = shaped("Q", Q, n, n), _function("f", f, n, n), _function("h", h, m, n)
        vars(self).update(
            f=f,
            Q=Q,
            h=h,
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
        refuse_boundless(self.P0, self.Q, self.R)
        return Gaussian(expand(frames, "m0", self.m0, modes), expand(frames, "P0", self.P0, modes))

    def dynamics(self, frames: Frames, modes: int | None = None) -> Map:
        """The step into each frame, checked, ``(B, T)`` and then ``modes``."""
        return self._map(frames, modes, "f", "u", "Q")

    def observation(self, frames: Frames, modes: int | None = None) -> Map:
        """The observation model of each frame, checked, ``(B, T)`` and then ``modes``."""
        return replace(self._map(frames, modes, "h", "d", "R"), angles=self.angles)

    def _map(self, frames: Frames, modes: int | None, name: str, *additive: str) -> Map:
        function, inputs = getattr(self, name), getattr(self, f"{name}_inputs")
        offset, noise = (expand(frames, each, getattr(self, each), modes) for each in additive)
        if isinstance(function, Tensor):
            matrix = frames.parameter(name, function, 2, modes=modes, by_channel=name == "h")
            return Map(name, matrix, offset, noise, None, offset.dtype)
        if inputs is not None:
            inputs = spread(f"{name}_inputs", inputs, frames)
            if modes:
                inputs = inputs[:, :, None].expand(*offset.shape[:3], *inputs.shape[2:])
        result = Map(name, function, offset, noise, inputs, offset.dtype)
        if isinstance(function, PerMode):
            expected = f"{modes} functions, one for each mode" if modes else "one function"
            refuse_export(f"a list of functions as {name}")
            require(function.count == modes, name, expected, function.count)
            mode = torch.arange(function.count, device=offset.device)
            result = replace(result, mode=mode.expand(offset.shape[:-1]))
        return self._probed(result, frames)

    def _probed(self, part: Map, frames: Frames) -> Map:
        """The map, checked, with the dtype that its function is to be called in.

        A module works in that of its weights. A plain function gets the working precision, unless
        it fails in that, as it does if it multiplies by a float32 matrix of its own.
        """
        x = self.m0.flatten()[: self.Q.shape[-1]].to(part.offset)
        modes = range(part.function.count if isinstance(part.function, PerMode) else 1)
        firsts = [part.select(*(0, 0, k)[: part.offset.ndim - 1]) for k in modes]

        def probed(dtype: torch.dtype) -> Map:
            for first in firsts:
                replace(first, dtype=dtype).probe(x)
            return replace(part, dtype=dtype)

        own = own_dtype(part.function)
        for dtype in () if own else (part.dtype, torch.float32):
            with suppress(InputError):
                return probed(dtype)
        return probed(own or frames.given_dtype)


@eager
def infer(model: NonlinearGaussian, frames: Frames, fit: Fit, options: Options) -> Posterior:
    """Filter or smooth on torch, with ``fit`` standing in for each function at each frame."""

    y = frames.padded().unbind(1)

    def approximations(whole: Map) -> Linearise:
        maps = whole.per_frame()

        def at(t: int, state: Belief) -> Affine:
            affine = maps[t].approximate(state, fit)
            # A state that is already lost is the time loop's to report.
            sound = frames.valid[:, t] & state.mean.isfinite().all(-1)
            if occurs(bad := sound & ~affine.offset.isfinite().all(-1)):
                where = f"sequence {int(bad.nonzero()[0])}, frame {t}"
                raise NumericalError(f"{where}: {whole.name} or its Jacobian is not finite")
            return whole.facing(affine, state.mean, y[t])

        return at

    maps = approximations(model.dynamics(frames)), approximations(model.observation(frames))
    return recurse(frames, model.prior(frames), *maps, **options._asdict())


def as_inputs(name: str, value: Any) -> Tensor:
    """Like `as_tensor`, but whole numbers stay whole, so that they can serve as indices."""
    real = as_tensor(name, value)
    if isinstance(value, Tensor):
        # As an index, torch takes uint8 for a mask, and refuses the other narrow types.
        return value if value.is_floating_point() or value.dtype == torch.bool else value.long()
    if real.requires_grad or not real.isfinite().all():
        return real
    return real.long() if np.asarray(value).dtype.kind in "iu" else real


def _function(name: str, value: Any, m: int, n: int) -> Tensor | Function:
    if isinstance(value, list | tuple) and any(map(callable, value)):
        return PerMode(name, value, m, n)
    return value if callable(value) else shaped(name, value, m, n)


def _angles(angles: Any, m: int) -> tuple[int, ...]:
    listed = () if angles is None else angles
    if not isinstance(listed, list | tuple):  # which torch.compile can read, unlike an array
        listed = np.atleast_1d(np.asarray(angles, object)).tolist()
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


def spread(name: str, inputs: Tensor, frames: Frames) -> Tensor:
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
        inputs = checked(name, inputs, "finite")
    return inputs
