"""Filters as modules that take a stream a frame or a chunk at a time, as ``nn.GRU`` does."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.gaussian import Affine, Gaussian, predict
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import (
    PRIOR,
    LinearGaussian,
    expand,
    expect_model,
    shaped,
)
from hybrid_ssm.inference.nonlinear.extended import extended_filter, extended_smoother, first_order
from hybrid_ssm.inference.nonlinear.model import Fit, NonlinearGaussian, as_inputs
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.nonlinear.unscented import unscented_filter, unscented_smoother
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching import mixture
from hybrid_ssm.inference.switching.filters import imm_filter, imm_smoother
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.settings import suggestion

State = Gaussian | Mixture
Pass = Callable[..., Posterior]


class Cell(nn.Module):
    """A filter around a model, whose parameters, buffers and modules become its own.

    The caller keeps the state, so one cell serves any number of streams.
    """

    _kind: ClassVar[type]
    _passes: ClassVar[tuple[Pass, Pass]]  # the filter and the smoother

    def __init__(self, parts: dict[str, Any], **options: Any) -> None:
        super().__init__()
        self._names, self._options = list(parts), options
        self._timed = [name for name in parts if name not in (*PRIOR, "initial")]
        for name, value in parts.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    @property
    def model(self) -> Any:
        """The model, with the parameters as they are now."""
        return self._model({})

    def forward(self, y: Any, state: Any = None, **per_frame: Any) -> tuple[Posterior, State]:
        """Filter one frame ``y (B, m)``, or a chunk ``(B, T, m)``, that follows ``state``.

        Without a state the stream starts, from the model's prior. A keyword stands in for the
        model's parameter of that name, and has the leading dimensions of ``y``.

        Returns the posterior, which for one frame has no ``T``, and the state to go on from.
        """
        y = as_tensor("y", y)
        chunk, values = self.as_chunk(y, per_frame)
        posterior = self.run(chunk, state, values, smoothed=False)
        state = vars(posterior).get("final") or Gaussian(
            posterior.means[:, -1], posterior.covs[:, -1]
        )
        if y.ndim == 2:
            first = {name: value[:, 0] for name, value in posterior.by_frame().items()}
            posterior = Posterior(**vars(posterior) | first)
        return posterior, state

    def as_chunk(self, y: Tensor, per_frame: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """A call's arguments, each with the leading dimensions ``(B, T)``."""
        if y.ndim not in (2, 3):
            expected = "(batch, channels) or (batch, frames, channels)"
            raise InputError(f"y: expected the shape {expected}, got {tuple(y.shape)}")
        values = {}
        for name, given in per_frame.items():
            if name not in self._timed:
                raise InputError(f"{name}: not a parameter; {suggestion(name, self._timed)}")
            value, leading = as_inputs(name, given), y.shape[:-1]
            own = self._rank(name)
            if value.shape[: y.ndim - 1] != leading or own not in (None, value.ndim - len(leading)):
                expected = f"a value for each frame, with the leading shape {tuple(leading)}"
                raise InputError(f"{name}: expected {expected}, got {tuple(value.shape)}")
            values[name] = value if y.ndim == 3 else value[:, None]
        return y if y.ndim == 3 else y[:, None], values

    def run(self, y: Tensor, state: Any, values: dict[str, Tensor], smoothed: bool) -> Posterior:
        """Filter or smooth a chunk from `as_chunk` that follows ``state``."""
        model = self._model(values)
        if state is not None:
            frames = Frames.shaped(y, None, None, "y")
            state = _checked(state, Gaussian, frames, model.m0.shape[-1:])
            step = NonlinearGaussian.of(model).dynamics(frames).select(slice(None), 0)
            m0, P0 = predict(state, *step.approximate(state, self._fit()))
            model = replace(model, m0=m0, P0=P0)
        return self._passes[smoothed](model, y, **self._options)

    def _model(self, values: dict[str, Tensor]) -> Any:
        return self._kind(**{name: getattr(self, name) for name in self._names} | values)

    def _fit(self) -> Fit:
        return first_order

    def _rank(self, name: str) -> int | None:
        """How many dimensions one frame's value has, if that is known."""
        return None if name.endswith("_inputs") else 1 if name in ("u", "d") else 2


class KalmanCell(Cell):
    """`kalman_filter` on a stream."""

    _kind, _passes = LinearGaussian, (kalman_filter, kalman_smoother)

    def __init__(self, model: LinearGaussian, *, backend: str | None = None) -> None:
        expect_model("model", model, LinearGaussian)
        super().__init__(vars(model), backend=backend)


class ExtendedKalmanCell(Cell):
    """`extended_filter` on a stream."""

    _kind, _passes = NonlinearGaussian, (extended_filter, extended_smoother)

    def __init__(
        self, model: NonlinearGaussian | LinearGaussian, *, backend: str | None = None
    ) -> None:
        super().__init__(vars(NonlinearGaussian.of(model)), backend=backend)


class UnscentedKalmanCell(Cell):
    """`unscented_filter` on a stream."""

    _kind, _passes = NonlinearGaussian, (unscented_filter, unscented_smoother)

    def __init__(
        self,
        model: NonlinearGaussian | LinearGaussian,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        points = SigmaPoints(alpha, beta, kappa)
        super().__init__(vars(NonlinearGaussian.of(model)), **asdict(points))

    def _fit(self) -> Fit:
        return SigmaPoints(**self._options).regress


class IMMCell(Cell):
    """`imm_filter` on a stream. It also takes ``log_weights`` for each frame."""

    _passes = (imm_filter, imm_smoother)

    def __init__(self, model: Switching, *, prune: float = 0.0, backend: str | None = None) -> None:
        expect_model("model", model, Switching)
        chain = {"transition": model.transition, "initial": model.initial}
        super().__init__(vars(model.modes) | chain, prune=prune, backend=backend)
        self._timed.append("log_weights")

    def run(self, y: Tensor, state: Any, values: dict[str, Tensor], smoothed: bool) -> Posterior:
        model, log_weights = self._model(values), values.get("log_weights")
        if state is not None:
            frames, bank, K = (
                Frames.shaped(y, None, None, "y"),
                model.modes,
                model.initial.shape[-1],
            )
            state = _checked(state, Mixture, frames, (K, bank.m0.shape[-1]))
            step = Affine(*(expand(frames, k, getattr(bank, k), K)[:, 0] for k in "FuQ"))
            A = frames.parameter("transition", model.transition, 2, "probabilities")[:, 0]
            m0, P0, log_probs = mixture.interact(state, logarithms.log(A), step)
            # As evidence, not as `initial`, a mode far too unlikely for a float can still recover.
            odds = log_probs.masked_fill(logarithms.impossible(log_probs), -torch.inf) + math.log(K)
            odds = nn.functional.pad(odds[:, None], (0, 0, 0, y.shape[1] - 1))
            log_weights = odds + (
                0 if log_weights is None else shaped("log_weights", log_weights, K)
            )
            even = odds.new_full((K,), 1 / K)
            model = Switching(replace(bank, m0=m0, P0=P0), model.transition, even)
        return self._passes[smoothed](model, y, log_weights=log_weights, **self._options)

    def _model(self, values: dict[str, Tensor]) -> Switching:
        parts = {name: values.get(name, getattr(self, name)) for name in self._names}
        chain = parts.pop("transition"), parts.pop("initial")
        return Switching(LinearGaussian(**parts), *chain)

    def _rank(self, name: str) -> int:
        return {"log_weights": 1, "transition": 2, "u": 2, "d": 2}.get(name, 3)


def _checked(state: Any, kind: type, frames: Frames, own: tuple[int, ...]) -> Any:
    """A state whose means have the shape ``(B, *own)``, in working precision."""
    expect_model("state", state, kind)
    expected = (len(frames.values), *own)
    if state.mean.shape != expected:
        raise InputError(f"state: expected means {expected}, got {tuple(state.mean.shape)}")
    return kind(*(part.to(frames.precision) for part in state))
