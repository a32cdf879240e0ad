"""Filters as modules that take a stream a frame or a chunk at a time, as ``nn.GRU`` does."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames, as_tensor, widened
from hybrid_ssm.inference.gaussian import Gaussian, diagonal, occurs, predict
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import (
    PRIOR,
    SHAPES,
    LinearGaussian,
    expect_model,
    shaped,
)
from hybrid_ssm.inference.next_frame import NextFrame, Snapshot, plain_frame, served
from hybrid_ssm.inference.nonlinear.extended import extended_filter, extended_smoother
from hybrid_ssm.inference.nonlinear.functions import hold
from hybrid_ssm.inference.nonlinear.maps import first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian, as_inputs
from hybrid_ssm.inference.nonlinear.recording.trace import Unrecordable
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.nonlinear.unscented import unscented_filter, unscented_smoother
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching import mixture
from hybrid_ssm.inference.switching.filters import imm_filter, imm_smoother
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.inference.unimodal.precision import VAGUEST, refuse_vague
from hybrid_ssm.settings import suggestion

State = Gaussian | Mixture
Pass = Callable[..., Posterior]

_UNCHECKED: Any = None, None, None


class Cell(nn.Module):
    """A filter around a model, whose parameters and modules become its own.

    The model's other tensors are copied into buffers. The caller keeps the state, so one cell
    serves any number of streams.
    """

    _passes: ClassVar[tuple[Pass, Pass]]  # the filter and the smoother
    _points: SigmaPoints | None = None
    _fixed = False

    def __init__(self, model: Any, more: dict[str, Tensor] | None = None, **options: Any) -> None:
        super().__init__()
        Diagnostics(options["innovations"], options["gate"])
        parts = vars(model) | (more or {})
        self._kind, self._names, self._options = type(model), list(parts), options
        self._timed = [
            name for name in parts if name not in (*PRIOR, "initial", "angles", "state_angles")
        ]
        self._tensors = [name for name in self._timed if isinstance(parts[name], Tensor)]
        self._functions = [name for name in self._timed if callable(parts[name])]
        self._stepping, self._channels = itemgetter(*self._tensors, "m0"), model.channels
        self._ready = _UNCHECKED  # the last single frame's kind of call, tensors and checked model
        for name, value in parts.items():
            hold(self, name, value)

    @property
    def model(self) -> Any:
        """The model, with the parameters as they are now."""
        return self._model({})

    def forward(
        self,
        y: Any,
        state: Any = None,
        *,
        innovations: bool | None = None,
        gate: float | None = None,
        **per_frame: Any,
    ) -> tuple[Posterior, State]:
        """Filter one frame ``y (B, m)``, or a chunk ``(B, T, m)``, that follows ``state``.

        One frame of one stream may be ``(m,)``. Without a state the stream starts, from the
        model's prior. ``innovations`` and ``gate`` stand in for the cell's own. Any other keyword
        stands in for the model's parameter of that name, and has the leading dimensions of ``y``.

        Returns the posterior, with the leading dimensions of ``y``, and the state to go on from.
        That is kept in working precision, so that no result depends on how a stream is cut.
        """
        options: dict[str, Any] = {} if gate is None else {"gate": gate}
        if innovations is not None:
            options["innovations"] = innovations
        if state is not None and (done := self._next_frame(y, state, options, per_frame)):
            return done
        y = as_tensor("y", y)
        chunk, values = self.as_chunk(y, per_frame)
        posterior = self.run(chunk, state, values, smoothed=False, **options)
        state = vars(posterior).get("final") or Gaussian(
            posterior.means[:, -1].clone(), posterior.covs[:, -1].clone()
        )
        posterior = posterior.to(widened(y).dtype)
        if y.ndim < 3:
            first = {name: value[:, 0] for name, value in posterior.by_frame().items()}
            posterior = Posterior(**vars(posterior) | first)
        return posterior.unbatched() if y.ndim < 2 else posterior, state

    def as_chunk(self, y: Tensor, per_frame: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """A call's arguments, each with the leading dimensions ``(B, T)``."""
        if y.ndim > 3 or (y.ndim == 1 and self._channels not in (None, len(y))):
            expected = "(channels,), (batch, channels) or (batch, frames, channels)"
            channels = f"with {self._channels or 'any number of'} channel(s)"
            raise InputError(f"y: expected the shape {expected}, {channels}, got {tuple(y.shape)}")
        values, leading = {}, y.shape[:-1]

        def lifted(value: Tensor) -> Tensor:
            return value if y.ndim == 3 else value[:, None] if y.ndim == 2 else value[None, None]

        for name, given in per_frame.items():
            if name not in self._timed:
                raise InputError(f"{name}: not a parameter; {suggestion(name, self._timed)}")
            value, own = as_inputs(name, given), self._rank(name)
            if own and not value.ndim and not leading:
                value = value.reshape([1] * own)
            by_mode = "transition" in self._names and name in SHAPES
            if by_mode and value.ndim == len(leading) + len(SHAPES[name]):
                value = value.unsqueeze(len(leading))  # the same in every mode
            if value.shape[: len(leading)] != leading or own not in (
                None,
                value.ndim - len(leading),
            ):
                expected = f"a value for each frame, with the leading shape {tuple(leading)}"
                raise InputError(f"{name}: expected {expected}, got {tuple(value.shape)}")
            values[name] = lifted(value)
        return lifted(torch.atleast_1d(y)), values

    def run(
        self, y: Tensor, state: Any, values: dict[str, Tensor], smoothed: bool, **options: Any
    ) -> Posterior:
        """Filter or smooth a chunk from `as_chunk` that follows ``state``, in working precision."""
        model = self._model(values)
        frames = replace(
            Frames.read(y, None, model.channels).widened(), continued=state is not None
        )
        extra = {name: value for name, value in values.items() if name not in self._names}
        if state is not None:
            model, extra = self._continued(model, frames, state, extra)
        return self._passes[smoothed](model, frames, **self._options | options | extra)

    def _next_frame(
        self, y: Any, state: Any, options: dict[str, Any], per_frame: dict[str, Any]
    ) -> tuple[Posterior, State] | None:
        """The short way for one frame on the core, if it applies."""
        own = vars(self)  # since a module's attributes are slow to get
        if (frame := plain_frame(y)) is None:
            return None
        try:
            tensors = own["_stepping"](own["_buffers"])
        except KeyError:  # some are parameters
            tensors = own["_stepping"](
                {name: getattr(self, name) for name in (*self._tensors, "m0")}
            )
        if torch._C._any_requires_grad(tensors) and torch.is_grad_enabled():
            return None
        ready, snapshot, step = own["_ready"]
        call: tuple[Any, ...] = frame.shape, options
        if own["_kind"] is not LinearGaussian:
            call += ([*per_frame], [getattr(self, name) for name in own["_functions"]])
        try:
            if ready != call or not snapshot.holds(tensors):
                step = self._prepared(frame, self._options | options, tensors, per_frame)
                self._ready = call, Snapshot(tensors), step
            done = step and step.advance(frame, state, per_frame)
        except (InputError, Unrecordable):  # the general filter has the words for these
            self._ready = call, Snapshot(tensors), None
            return None
        return (done[0].to(torch.float32), done[1]) if done and y.itemsize < 8 else done

    def _prepared(
        self,
        frame: np.ndarray,
        options: dict[str, Any],
        tensors: list[Tensor],
        per_frame: dict[str, Any],
    ) -> NextFrame | None:
        diagnostics = Diagnostics(options["innovations"], options["gate"])
        if options.get("prune") or (diagnostics and "transition" in self._names):
            return None
        if not served(options["backend"], tensors):
            return None
        own = (
            {}
            if self._kind is LinearGaussian
            else {k: v for k, v in per_frame.items() if k in self._names}
        )
        model = self._model(self.as_chunk(torch.from_numpy(frame), own)[1])
        shapes = {name: as_tensor(name, value).shape for name, value in own.items()}
        return NextFrame(model, frame.shape, diagnostics, shapes, self._points, self._fixed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ready": _UNCHECKED}  # a copy's views would not follow it

    def _continued(
        self, model: Any, frames: Frames, state: Any, extra: dict[str, Tensor]
    ) -> tuple[Any, dict[str, Tensor]]:
        """The model whose prior is the prediction from ``state``, and its filter's keywords."""
        state = _checked(state, Gaussian, frames, model.m0.shape[-1:])
        return self._predicted(model, frames, state), extra

    @eager
    def _predicted(self, model: Any, frames: Frames, state: Gaussian, K: int | None = None) -> Any:
        general, first = NonlinearGaussian.of(model), (slice(None), 0)
        fit = self._points.regress if self._points else first_order
        step = general.dynamics(frames, K).select(*first).approximate(state, fit)
        m0, P0 = prior = predict(state, *step)
        # A state is a covariance, so it cannot carry what only the square-root form can hold.
        least = diagonal(model.R).min().to(P0.device) if isinstance(model.R, Tensor) else 0
        huge = occurs(diagonal(P0) / VAGUEST > least)
        if huge and occurs(P0.triu(1) != 0):
            H, _, R = general.observation(frames, K).select(*first).approximate(prior, fit)
            refuse_vague(P0, step.noise, H, R)
        return replace(model, m0=m0, P0=P0)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Cell":
        """A cast to half precision reaches the cell's modules, but not its own tensors.

        Rounded so far, a covariance is not definite and a slow decay is none.
        """
        for child in self.children() if recurse else ():
            child._apply(fn)

        def sparing(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            halved = result.is_floating_point() and result.itemsize < min(4, tensor.itemsize)
            return tensor.to(result.device) if halved else result

        return super()._apply(sparing, recurse=False)

    def _model(self, values: dict[str, Tensor]) -> Any:
        return self._kind(**{name: getattr(self, name) for name in self._names} | values)

    def _rank(self, name: str) -> int | None:
        """How many dimensions one frame's value has, if that is known."""
        return None if name.endswith("_inputs") else 1 if name in ("u", "d") else 2


class KalmanCell(Cell):
    """`kalman_filter` on a stream."""

    _passes = (kalman_filter, kalman_smoother)

    def __init__(
        self,
        model: LinearGaussian,
        *,
        innovations: bool = False,
        gate: float | None = None,
        backend: str | None = None,
    ) -> None:
        expect_model("model", model, LinearGaussian)
        super().__init__(model, innovations=innovations, gate=gate, backend=backend)


class ExtendedKalmanCell(Cell):
    """`extended_filter` on a stream.

    Args:
        fixed: a promise that ``f`` and ``h`` depend only on their arguments and on tensors, which
            may change in place. They are then not called at every frame, which is far faster.
    """

    _passes = (extended_filter, extended_smoother)

    def __init__(
        self,
        model: NonlinearGaussian | LinearGaussian,
        *,
        innovations: bool = False,
        gate: float | None = None,
        backend: str | None = None,
        fixed: bool = False,
    ) -> None:
        model = NonlinearGaussian.of(model)
        super().__init__(model, innovations=innovations, gate=gate, backend=backend)
        self._fixed = fixed


class UnscentedKalmanCell(Cell):
    """`unscented_filter` on a stream. ``fixed`` is as for `ExtendedKalmanCell`."""

    _passes = (unscented_filter, unscented_smoother)

    def __init__(
        self,
        model: NonlinearGaussian | LinearGaussian,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        innovations: bool = False,
        gate: float | None = None,
        backend: str | None = None,
        fixed: bool = False,
    ) -> None:
        model, points = NonlinearGaussian.of(model), SigmaPoints(alpha, beta, kappa)
        options = {"innovations": innovations, "gate": gate, "backend": backend}
        super().__init__(model, None, **options, **asdict(points))
        self._points, self._fixed = points, fixed


class IMMCell(Cell):
    """`imm_filter` on a stream. It also takes ``log_weights`` for each frame."""

    _passes = (imm_filter, imm_smoother)

    def __init__(
        self,
        model: Switching,
        *,
        prune: float = 0.0,
        innovations: bool = False,
        gate: float | None = None,
        backend: str | None = None,
    ) -> None:
        expect_model("model", model, Switching)
        chain = {"transition": model.transition, "initial": model.initial}
        options = {"prune": prune, "innovations": innovations, "gate": gate, "backend": backend}
        super().__init__(model.modes, chain, **options)
        self._timed.append("log_weights")

    def _continued(
        self, model: Any, frames: Frames, state: Any, extra: dict[str, Tensor]
    ) -> tuple[Any, dict[str, Tensor]]:
        K, T = model.initial.shape[-1], frames.values.shape[1]
        state = _checked(state, Mixture, frames, (K, model.modes.m0.shape[-1]))
        A = frames.parameter("transition", model.transition, 2, "probabilities")[:, 0]
        mean, cov, log_probs = mixture.mix(state, logarithms.log(A))
        modes = self._predicted(model.modes, frames, Gaussian(mean, cov), K)
        # As evidence, not as `initial`, a mode far too unlikely for a float can still recover.
        odds = log_probs.masked_fill(logarithms.impossible(log_probs), -torch.inf) + math.log(K)
        odds = nn.functional.pad(odds[:, None], (0, 0, 0, T - 1))
        if "log_weights" in extra:
            odds = odds + shaped("log_weights", extra["log_weights"], K)
        return Switching(modes, model.transition, odds.new_full((K,), 1 / K)), {"log_weights": odds}

    def _model(self, values: dict[str, Tensor]) -> Switching:
        parts = {name: values.get(name, getattr(self, name)) for name in self._names}
        chain = parts.pop("transition"), parts.pop("initial")
        return Switching(self._kind(**parts), *chain)

    def _rank(self, name: str) -> int | None:
        rank = super()._rank(name)
        return {"log_weights": 1, "transition": 2}.get(name, rank and rank + 1)


def _checked(state: Any, kind: type, frames: Frames, own: tuple[int, ...]) -> Any:
    """A state whose means have the shape ``(B, *own)``, in working precision."""
    expect_model("state", state, kind)
    expected = (len(frames.values), *own)
    if state.mean.shape != expected:
        raise InputError(f"state: expected means {expected}, got {tuple(state.mean.shape)}")
    return kind(*(part.to(frames.values.device, frames.precision) for part in state))
