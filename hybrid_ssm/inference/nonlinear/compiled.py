"""Getting a nonlinear model onto the compiled core, or saying why that cannot be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.inference.nonlinear.maps import Map
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.probing import examine, refuse_jumps, wrapped_states
from hybrid_ssm.inference.nonlinear.recording.program import Program, Recording
from hybrid_ssm.inference.nonlinear.recording.trace import Unrecordable
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.posterior import Posterior

T = TypeVar("T")


@dataclass
class Job:
    """A model and its frames, on the way to either back end. ``points`` is None for Jacobians."""

    model: NonlinearGaussian
    frames: Frames
    points: SigmaPoints | None = None
    modes: int | None = None
    wrapped: tuple[int, ...] = ()  # by f, though they are not among the state_angles

    def on_core(self, backend: native.Backend, work: Callable[[], T]) -> T | None:
        """The result of ``work``, or None if torch has to do it."""
        traced = (
            "it records no function inside torch.func or torch.export" if native.traced() else None
        )
        if not native.chosen(backend, self.frames.values, obstacle=traced, operator=True):
            return None
        try:
            return work()
        except Unrecordable as cause:
            for part in self.on_torch():  # a function that is simply wrong is named first
                if part.inputs is not None:
                    part(self.model.example.to(part.offset).expand(*part.offset.shape[:-1], -1))
            if backend == "native":
                raise InputError(f"backend='native' cannot serve: {cause}") from None
            native.warn_once(f"{cause}. It runs on torch, a hundred times more slowly")
        return None

    def on_torch(self) -> tuple[Map, Map]:
        """The dynamics and the observation, with all their leading dimensions, and examined."""
        f, h = (self._examined(name) for name in "fh")
        return f, h

    def require_gradients(self) -> None:
        """Sigma points on torch need no Jacobian, but their own gradients do."""
        replace(self, points=None).on_torch()

    def programs(self) -> tuple[Program | Affine, Program | Affine]:
        """The same for a kernel."""
        maps = (self.model.map(name, self.frames, self.modes, compact=True) for name in "fh")
        parts = [each.linear or self.recording(each) for each in maps]
        tensors = [
            x for x in (self.frames.values, *vars(self.model).values()) if isinstance(x, Tensor)
        ]
        tensors += [x for part in parts if isinstance(part, Recording) for x in part.externals]
        wanted = native.wants_gradient(tensors)
        f, h = (part if isinstance(part, Affine) else part.program(wanted) for part in parts)
        return f, h

    def recording(self, part: Map, varying: tuple[str, ...] = ()) -> Recording:
        """That of a compact map."""
        y = self.frames.values if part.name == "h" and part.angles else None
        y = y if y is None else (y[:, :, None] if self.modes else y).detach()
        recording = Recording(part, self.model.example, self.points or "jacobian", y, varying)
        self.examine_new(part.name, recording)
        return recording

    def examine_new(self, name: str, recording: Recording) -> None:
        """Examine a function, unless its program has been seen before."""
        if recording.fitted.wrapped is None:
            self._examined(name, thoroughly=True)
            recording.fitted.wrapped = self.wrapped if name == "f" else ()
        self.wrapped = self.wrapped or recording.fitted.wrapped

    def finished(self, posterior: Posterior, averaged: bool = True) -> Posterior:
        """With its angles from -pi to pi. Only if states were ``averaged`` does a jump do harm."""
        if self.wrapped and averaged:
            f = self.model.dynamics(self.frames, self.modes)
            refuse_jumps(f, self.wrapped, self.frames, posterior)
        posterior.means = self.model.wrap(posterior.means)
        return posterior

    def _examined(self, name: str, thoroughly: bool = False) -> Map:
        part = self.model.map(name, self.frames, self.modes)
        if part.linear or native.traced() or self.frames.values.is_meta:
            return part
        prior = self.model.prior(self.frames, self.modes)
        if thoroughly or not self.frames.continued:
            examine(part, prior, differentiated=not self.points)
        if name == "f":
            self.wrapped = wrapped_states(part, prior.mean)
        return part
