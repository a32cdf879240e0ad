"""A model's ``f`` or ``h``, recorded as it is now and made ready for the core."""

import math
from collections.abc import Collection, Mapping
from operator import contains
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.gaussian import Affine, Gaussian, diagonal, matvec
from hybrid_ssm.inference.nonlinear.functions import (
    Function,
    PerMode,
    floats_to,
    own_dtype,
    shortcut,
)
from hybrid_ssm.inference.nonlinear.maps import Map
from hybrid_ssm.inference.nonlinear.recording.assembly import play
from hybrid_ssm.inference.nonlinear.recording.fits import Outputs, Recipe, fitted
from hybrid_ssm.inference.nonlinear.recording.trace import Trace, Unrecordable
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints

_NONE, _FIRST_ROW = torch.zeros(0, dtype=torch.int64), torch.zeros(1, 1, dtype=torch.int64)
_NO_TABLE = torch.zeros(1, 1, 0, dtype=torch.float64)


class Program(NamedTuple):
    """What a kernel takes for one function. Without one, all are empty.

    Attributes:
        code, pull_back: the instructions for the affine map, and for its gradient if wanted.
        weights: ``(W,)``, the constants that every frame has.
        table: ``(B, S, k)``, those of single frames. ``B`` may be 1.
        which: ``(B, T)`` and then any modes, each frame's row of the table. Any size may be 1.
    """

    code: Tensor = _NONE
    pull_back: Tensor = _NONE
    weights: Tensor = _NONE
    table: Tensor = _NONE
    which: Tensor = _NONE

    def named(self, name: str) -> dict[str, Tensor]:
        """As the arguments of a kernel, for ``f`` or ``h``."""
        return {f"{name}_{field}": value for field, value in zip(self._fields, self, strict=True)}

    def affine(self, t: int, state: Gaussian, m: int) -> Affine:
        """What the core makes of frame ``t`` and a belief ``(B,)``, on torch."""
        (B, n), sequences = state.mean.shape, torch.arange(len(state.mean))
        row = self.table.expand(B, -1, -1)[sequences, self.which[:, t % self.which.shape[1]]]
        arguments = torch.cat([state.mean, state.cov.flatten(1), row.new_zeros(B, 1), row], 1)
        results = play(self.code, self.weights, arguments)[:, : m * (n + 1 + m)]
        matrix, offset, noise = results.split([m * n, m, m * m], 1)
        return Affine(matrix.reshape(B, m, n), offset, noise.reshape(B, m, m))


class Recording:
    """A call of a map's functions on a single row, at the state ``x (n,)``.

    Args:
        method: sigma points, ``"jacobian"``, or ``"draw"`` for the next state of a sample.
        target: ``(B, T, m)``: the observations, if some are angles; for a draw, white noise.
        varying: those of the map's tensors that each frame will bring, though they are shared now.

    Attributes:
        by_frame: the map's tensors that are not the same for every frame.
        externals: the other tensors that the call read.
    """

    def __init__(
        self,
        part: Map,
        x: Tensor,
        method: SigmaPoints | str,
        target: Tensor | None = None,
        varying: Collection[str] = (),
    ) -> None:
        self._part, self._x, self._leading = part, x, part.offset.ndim - 1
        exact = method != "draw" and not (callable(part.function) or part.variance)
        self._method = "jacobian" if exact else method
        self._tensors = part.tensors() | ({} if target is None else {"target": target})
        self.by_frame = {
            name: value
            for name, value in self._tensors.items()
            if name in ("inputs", "target", *varying) or value.shape[: self._leading].numel() > 1
        }
        # Many independent channels have a faster update.
        R = part.noise
        constant = "noise" not in varying and not native.wants_gradient([R])
        many = part.name == "h" and R.shape[-1] > len(x) and constant
        self._diagonal = many and bool(R.count_nonzero() == diagonal(R).count_nonzero())
        # One row is all that a program needs, but a function may squeeze that away.
        dtypes = [own] if (own := part.own_dtype) else [torch.float64, torch.float32]
        self._attempts = [(dtype, rows) for rows in (1, 2) for dtype in dtypes]
        self.record()

    def record(self) -> None:
        """Call the functions as they are now."""
        part, (self._dtype, self._rows) = self._part, self._attempts[0]
        try:
            trace, outputs = self._call()
            described = part.name, trace.states[0], (*trace.steps,), outputs, trace.size
            recipe = Recipe(
                *described, self._method, part.angles, part.state_angles, self._diagonal
            )
            self.fitted = fitted(recipe)
        except Unrecordable as cause:
            raise self._named(cause) from None
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            del self._attempts[0]
            if not self._attempts:
                raise self._named(f"an error in a call on two rows ({error})") from error
            return self.record()
        self._trace, self.weights, self.externals = trace, trace.weights(), trace.externals

    def program(self, gradients: bool = False) -> Program:
        """For the frames of the map itself. ``gradients`` says whether others want any."""
        table, which = self.table(self.by_frame)
        wanted = gradients or self.weights.requires_grad or table.requires_grad
        pull_back = self.fitted.pull_back(table.requires_grad) if wanted else _NONE
        return Program(self.fitted.code, pull_back, self.weights, table, which)

    def table(self, by_frame: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """A `Program`'s ``table`` and ``which``, for tensors like those of `by_frame`."""
        if not by_frame:
            return _NO_TABLE, _FIRST_ROW
        k = self._leading
        shape = np.broadcast_shapes(*(x.shape[:k] for x in by_frame.values()))
        rows = [
            self._cast(name, x.expand(*shape, *x.shape[k:]).flatten(0, k - 1))
            for name, x in by_frame.items()
        ]
        B, which = shape[0], torch.arange(math.prod(shape[1:])).view(1, *shape[1:])
        if len(rows) == 1 and rows[0].numel() == len(rows[0]) and not rows[0].is_floating_point():
            # Labels, such as phones, repeat. A row for each may hold a whole network.
            labels, places = rows[0].unique(return_inverse=True)
            if len(labels) <= which.numel():
                B, rows, which = 1, [labels.view(-1, *rows[0].shape[1:])], places.view(shape)
        try:
            loads = self._trace.loads(self.fitted.loads, rows, self._rows)
        except Unrecordable as cause:
            raise self._named(cause) from None
        table = torch.cat([*loads, _NO_TABLE[0].expand(len(rows[0]), 0)], 1)
        return table.view(B, len(table) // B, table.shape[1]), which

    def row(self, given: Mapping[str, np.ndarray]) -> np.ndarray:
        """The table for one frame of a stream, which has these values in place of the map's."""
        names, B = [*self.by_frame], max(len(each) for each in self.by_frame.values())
        plain = self._rows == 1 and self._dtype == torch.float64 and self._leading == 2
        if plain and given.keys() >= {*names} and self._trace.loads_are_inputs(self.fitted.loads):
            columns = [given[names[k]].reshape(B, 1, -1) for k in self.fitted.loads]
            return np.concatenate([np.empty((B, 1, 0)), *columns], 2)  # sooner than torch could
        own = {
            name: torch.tensor(given[name], dtype=x.dtype).view_as(x) if name in given else x
            for name, x in self.by_frame.items()
        }
        return self.table(own)[0].numpy(force=True)

    def _named(self, cause: object) -> Unrecordable:
        return Unrecordable(f"{self._part.name} cannot be recorded, because of {cause}")

    def _cast(self, name: str, value: Tensor) -> Tensor:
        return value.to(self._dtype) if name == "inputs" and value.is_floating_point() else value

    def _call(self) -> tuple[Trace, Outputs]:
        if torch.is_inference_mode_enabled():  # in which torch keeps no track of views
            with torch.inference_mode(False), torch.no_grad():
                return self._call()
        part, rows, first = self._part, self._rows, (0,) * self._leading
        inputs = {
            name: torch.stack([self._cast(name, value.detach()[first])] * rows)
            for name, value in self.by_frame.items()
        }
        given, state = (
            self._tensors | inputs,
            native.cast(torch.stack([self._x] * rows), self._dtype),
        )
        with Trace([state], [*inputs.values()]) as trace:
            found = _evaluate(part, state, given, self._method == "jacobian")
        shapes, m = [getattr(each, "shape", each) for each in found], part.offset.shape[-1]
        variances = [(rows, m), (rows, m, m)] if part.variance else [None]
        sound = [(rows, m)], [None, (rows, m, len(self._x))], variances
        if not (isinstance(found[0], Tensor) and all(map(contains, sound, shapes))):
            raise ValueError(f"it gives {shapes}")
        additive = given["offset"], given["noise"], given.get("target")
        return trace, Outputs(*trace.describe((*found, *additive)))


def _evaluate(
    part: Map, x: Tensor, given: dict[str, Tensor], linearised: bool
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """A map's value, its Jacobian if it offers that, and its variance, for the rows ``x``."""
    arguments = [x, given["inputs"]] if "inputs" in given else [x]

    def call(function: Function | Tensor) -> Tensor:
        if isinstance(function, Tensor):
            return matvec(function.double(), x.double()).view(len(x), -1)
        return function(*(floats_to(each, own_dtype(function) or x.dtype) for each in arguments))

    variance = call(part.variance) if part.variance else None
    if isinstance(part.function, Tensor):
        return call(given["function"]), None, variance
    if isinstance(part.function, PerMode):
        value, *others = map(call, part.function.parts)
        for k, other in enumerate(others, 1):
            value = other.where(given["mode"].view(-1, 1) == k, value)
        return value, None, variance
    if linearise := linearised and shortcut(part.function, "linearise"):
        value, jacobian = linearise(*arguments)
        return value, jacobian, variance
    return part.function(*arguments), None, variance
