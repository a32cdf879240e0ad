"""One more frame of a filter of any kind, for a model that was checked once.

A small filter's arithmetic takes about as long as one call to torch, so each such call counts here.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy, nn

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.gaussian import Affine, Gaussian
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.maps import Map
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.recording.program import Program
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import eager

_DOUBLE = np.dtype(np.float64)
_PACKED = ("F", "u", "Q", "H", "d", "R")  # a mode's parameters, in the kernel's order
# The keywords of a call that a recorded map can take at each frame, and the tensors that they are.
_KEYWORDS = {
    "f": {"f_inputs": "inputs", "u": "offset", "Q": "noise"},
    "h": {"h_inputs": "inputs", "d": "offset", "R": "noise"},
}
_MOST_WORK = 500_000  # multiplications, beyond which the batched kernels' lanes and threads win


class Snapshot:
    """Tells whether tensors are still what they were, by whatever route they may be changed."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._memory: list[Any] = [_span(tensor).view(torch.uint8).numpy() for tensor in tensors]
        self._taken = self._read(tensors)

    def holds(self, tensors: Sequence[Tensor]) -> bool:
        """Whether these are as the first ones were."""
        return self._read(tensors) == self._taken

    def _read(self, tensors: Sequence[Tensor]) -> list[Any]:
        """Where and how these lie in memory, and what the memory of the first ones now holds."""
        values = b"".join(self._memory)
        return [*map(Tensor.data_ptr, tensors), *map(Tensor.stride, tensors), values]


class RecordedPart:
    """A model's ``f`` or ``h`` in a stream. It is recorded at every frame, unless it is ``fixed``.

    Even then it is recorded again once a tensor that it reads has changed.
    """

    def __init__(self, job: Job, part: Map, own: dict[str, str], fixed: bool) -> None:
        self.own = own  # by a call's keyword, the map's tensor that each frame brings
        self._job, self._name, self._fixed = job, part.name, fixed
        self._keys = [*Program().named(part.name)]
        modules = [x for x in (part.function, part.variance) if isinstance(x, nn.Module)]
        inner = [each for module in modules for each in module.modules()] if fixed else []
        self._holders = [x for m in inner for x in (m._parameters, m._buffers, m._modules)]
        self._recording = job.recording(part, (*own.values(),))
        self._take()

    def arrays(self, y: np.ndarray, views: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
        """The kernel's arguments for this frame, or None if it needs the general filter."""
        recording = self._recording
        if torch.is_grad_enabled() and torch._C._any_requires_grad(recording.externals):
            return None
        if not (self._fixed and self._snapshot.holds(self._read) and self._held == self._holding()):
            self._record()
            if recording.weights.requires_grad:
                return None
        if self._job.wrapped:
            return None
        if not (self.own or "target" in recording.by_frame):
            return self._arrays
        given = {field: views[key] for key, field in self.own.items()} | {"target": y}
        return self._arrays | {self._keys[3]: recording.row(given)}

    @eager
    def _record(self) -> None:
        self._recording.record()
        self._job.examine_new(self._name, self._recording)
        self._take()

    def _take(self) -> None:
        recording = self._recording
        program = recording.program()
        self._arrays = {
            key: x.numpy(force=True)
            for key, x in zip(self._keys, program, strict=True)
            if x is not program.pull_back
        }
        if self._fixed:
            self._read = [*{id(x): x for x in recording.externals}.values()]
            self._snapshot, self._held = Snapshot(self._read), self._holding()

    def _holding(self) -> list[int]:
        return [id(value) for holder in self._holders for value in holder.values()]


class NextFrame:
    """A model, checked and laid out for frames ``y`` of this ``shape``: ``(B, m)`` or ``(m,)``.

    A switching model takes no ``diagnostics``. A nonlinear one has the sigma ``points`` or else
    Jacobians, and each frame brings the parameters that are ``own``, with these shapes.
    """

    def __init__(
        self,
        model: LinearGaussian | NonlinearGaussian | Switching,
        shape: tuple[int, ...],
        diagnostics: Diagnostics,
        own: Mapping[str, tuple[int, ...]],
        points: SigmaPoints | None = None,
        fixed: bool = False,
    ) -> None:
        bank = NonlinearGaussian.of(model.modes if isinstance(model, Switching) else model)
        modes = model.initial.shape[-1:] if isinstance(model, Switching) else ()
        m, n, leading = shape[-1], len(bank.example), shape[:-1]
        frames = Frames.read(torch.zeros(*leading or (1,), 1, m), None, bank.channels)
        B, K, job = len(frames.values), math.prod(modes), Job(bank, frames, points, *modes)
        self._parts: list[RecordedPart] = []
        self._angles, p = [*bank.state_angles], dict[str, Tensor]()
        for (name, keys), names in zip(_KEYWORDS.items(), ("FuQ", "HdR"), strict=True):
            part = bank.map(name, frames, job.modes, compact=True)
            if not part.linear:
                brought = {key: field for key, field in keys.items() if key in own}
                self._parts.append(RecordedPart(job, part, brought, fixed))
            blank = Affine(
                torch.zeros(1, 1, *modes, part.offset.shape[-1], n), part.offset, part.noise
            )
            for key, value in zip(names, part.linear or blank, strict=True):
                p[key] = value.expand(B, 1, *modes, *value.shape[2 + len(modes) :])
        parts = [p[name].reshape(B, K, -1).numpy(force=True) for name in _PACKED]
        ends = np.cumsum([0] + [part.shape[2] for part in parts])
        self._places = {name: np.s_[..., ends[i] : ends[i + 1]] for i, name in enumerate(_PACKED)}
        self._shapes = {name: (*leading, *p[name].shape[2:]) for name in _PACKED}
        self._shapes |= {key: own[key] for part in self._parts for key in part.own}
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
        for part in self._parts:
            if not (program := part.arrays(y, arrays)):
                return None
            arrays |= program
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

        if self._angles:
            angles = arrays["means"][..., self._angles]
            arrays["means"][..., self._angles] -= math.tau * np.round(angles / math.tau)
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
    return tensor.detach().as_strided((last + 1 if tensor.numel() else 0,), (1,))
