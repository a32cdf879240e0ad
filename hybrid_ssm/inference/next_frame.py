"""One more frame of a Kalman or IMM filter, for a model that was checked once.

A small filter's arithmetic takes about as long as one call to torch, so each such call counts here.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching.model import Switching

_DOUBLE = np.dtype(np.float64)
_PACKED = ("F", "u", "Q", "H", "d", "R")  # a mode's parameters, in the kernel's order
_MOST_WORK = 500_000  # multiplications, beyond which the batched kernels' lanes and threads win


class Snapshot:
    """Tells whether tensors are still what they were, by whatever route they may be changed."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._memory: list[Any] = [_span(tensor).numpy() for tensor in tensors]
        self.taken = self.read(tensors)

    def read(self, tensors: Sequence[Tensor]) -> list[Any]:
        """Where and how these lie in memory, and what the memory of the first ones now holds."""
        values = b"".join(self._memory)
        return [*map(Tensor.data_ptr, tensors), *map(Tensor.stride, tensors), values]


class NextFrame:
    """A linear or switching model, checked and laid out for frames ``y`` of the given ``shape``.

    That is ``(B, m)`` or ``(m,)``. Only a linear model takes ``diagnostics``.
    """

    def __init__(
        self, model: LinearGaussian | Switching, shape: tuple[int, ...], diagnostics: Diagnostics
    ) -> None:
        bank: Any = model.modes if isinstance(model, Switching) else model
        modes = model.initial.shape[-1:] if isinstance(model, Switching) else ()
        (m, n), leading = bank.H.shape[-2:], shape[:-1]
        frames = Frames.read(torch.zeros(*leading or (1,), 1, shape[-1]), None, m)
        B, K, p = len(frames.values), math.prod(modes), bank.expanded(frames, *modes)
        parts = [p[name].reshape(B, K, -1).numpy(force=True) for name in _PACKED]
        ends = np.cumsum([0] + [part.shape[2] for part in parts])
        self._places = {name: np.s_[..., ends[i] : ends[i + 1]] for i, name in enumerate(_PACKED)}
        self._shapes = {name: (*leading, *p[name].shape[2:]) for name in _PACKED}
        self._arrays: dict[str, Any] = {"model": np.concatenate(parts, 2)}
        self._sizes = {"n": n, "m": m}

        state = {"mean": (B, *modes, n), "cov": (B, *modes, n, n)}
        fields = {"means": (*leading, n), "covs": (*leading, n, n), "log_likelihood": leading}
        if isinstance(model, Switching):
            A = frames.parameter("transition", model.transition, 2, "probabilities")
            self._arrays["transition"] = A[:, 0].numpy(force=True)
            state["log_probs"] = (B, K)
            fields["mode_probs"] = self._shapes["log_weights"] = (*leading, K)
        if diagnostics:
            self._arrays["limits"] = diagnostics.limits(m).numpy()
        if diagnostics.innovations:
            fields |= {"innovations": shape, "innovation_covs": (*shape, m)}
            fields["frame_log_likelihoods"] = leading
        self._state = [(name, f"next_{name}", size) for name, size in state.items()]
        self._fields, self._flat, self._step = [*fields.items()], (*leading, n * n), n + 1
        self._kind: Any = Mixture if modes else Gaussian
        self._run = native.entry() if B * K * (n + m) ** 3 < _MOST_WORK else None
        self._last: tuple[Any, dict[str, Any]] = None, {}  # a state given out, and its arrays

    def advance(
        self, y: np.ndarray, state: Any, per_frame: dict[str, Any]
    ) -> tuple[Posterior, Gaussian | Mixture] | None:
        """The posterior and the next state, as a cell gives them, for ``y`` from `plain_frame`.

        None leaves the frame to the general filter, which also words every error.
        """
        last, arrays = self._last
        if state is not last or torch._C._any_requires_grad(state):
            arrays = self._with_state(state)
        if not (arrays and self._run):
            return None
        arrays, following = arrays.copy(), self._arrays.copy()
        if per_frame and not all(self._put(arrays, *item) for item in per_frame.items()):
            return None
        arrays["y"], fields, parts = y, {}, []
        for name, output, shape in self._state:
            arrays[output] = following[name] = blank = np.empty(shape)
            parts.append(from_numpy(blank))
        for name, shape in self._fields:
            arrays[name] = blank = np.empty(shape)
            fields[name] = from_numpy(blank)
        if "limits" in arrays:
            arrays["rejected"] = np.empty(y.shape[:-1], np.int64)
        if self._run("next_frame", arrays, self._sizes, 1, 0):
            return None

        posterior, state = object.__new__(Posterior), tuple.__new__(self._kind, parts)
        posterior.__dict__, self._last = fields, (state, following)
        fields["variances"] = from_numpy(arrays["covs"].reshape(self._flat)[..., :: self._step])
        if "limits" in arrays:
            fields["rejected"] = from_numpy(arrays["rejected"].astype(bool))
        if self._kind is Mixture:
            posterior.final = Mixture(*(part[0] for part in state)) if y.ndim == 1 else state
        return posterior, state

    def _with_state(self, state: Any) -> dict[str, Any]:
        """The kernel's inputs but for the frame's own, or nothing if the state is not plain."""
        if type(state) is not self._kind:
            return {}
        arrays = self._arrays.copy()
        for value, (name, _, shape) in zip(state, self._state, strict=True):
            arrays[name] = view = plain_view(value)
            if view is None or view.shape != shape:
                return {}
        return arrays

    def _put(self, arrays: dict[str, Any], name: str, value: Any) -> bool:
        """Use one frame's own value of a parameter, if that is plainly sound."""
        view = plain_view(as_tensor(name, value)) if name in self._shapes else None
        if view is None or view.shape != self._shapes[name]:
            return False
        if name in self._places:
            model = arrays["model"] = arrays["model"].copy()
            model[self._places[name]] = view.reshape(*model.shape[:2], -1)
        else:
            arrays[name] = view
        return native.screen(from_numpy(view), covariances=name in ("Q", "R"))


def served(backend: native.Backend, tensors: Sequence[Tensor]) -> bool:
    """Whether `NextFrame` can serve a model made of these tensors."""
    return all(each.itemsize >= 4 for each in tensors) and native.chosen(backend, *tensors)


def plain_frame(y: Any) -> np.ndarray | None:
    """`plain_view` of one frame ``(B, m)`` or ``(m,)``; None of a chunk, or while tracing."""
    view = None if native.traced() else plain_view(y)
    return view if view is not None and view.ndim in (1, 2) else None


def plain_view(value: Any) -> np.ndarray | None:
    """Floats as a contiguous float64 array; None if they are anything else, or need a gradient."""
    if type(value) in native.PLAIN:
        try:
            value = value.numpy()
        except (TypeError, RuntimeError):
            return None
    elif type(value) is not np.ndarray:
        return None
    return np.asarray(value, _DOUBLE, "C") if value.dtype.kind == "f" else None


def _span(tensor: Tensor) -> Tensor:
    """``(N,)``: the memory from a tensor's first element to its last."""
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.detach().as_strided((last + 1,), (1,))
