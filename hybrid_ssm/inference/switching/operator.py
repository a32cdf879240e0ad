"""The compiled IMM and GPB2 as a torch operator. The smoothers' gradients come from torch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.models import SHAPES, LinearGaussian
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.operator import arguments
from hybrid_ssm.inference.posterior import Mixture, Posterior
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.switching.recursion import FAILURE, Options, recurse
from hybrid_ssm.inference.unimodal.precision import refuse_vague
from hybrid_ssm.inference.unimodal.recursion import FAULTS
from hybrid_ssm.native.operators import Layout, Operator, Tensors, blank

_FINAL = ("last_means", "last_covs", "last_log_probs")
_SCORES = ("log_likelihood", "frame_log_likelihoods", "innovations", "innovation_covs")
_CHAIN = ("transition", "initial")


def run_native(
    model: Switching, frames: Frames, log_weights: Tensor, options: Options
) -> Posterior:
    """What `recurse` gives, for linear modes."""
    assert isinstance(model.modes, LinearGaussian)
    x = {"y": frames.values, "lengths": frames.lengths, "log_weights": log_weights}
    x.update(model.modes.compact(frames, model.initial.shape[-1]))
    x.update(model.chain(frames, compact=True))
    return _posterior(frames, _SWITCHING(x, Settings.of(options)))


def run_recorded(
    model: Switching, job: Job, log_weights: Tensor, options: Options, backend: native.Backend
) -> Posterior | None:
    """The same for nonlinear modes, or None if gradients are wanted, which torch has to give."""
    frames, (m0, P0) = job.frames, job.model.prior(job.frames, job.modes, compact=True)
    x = {"y": frames.values, "log_weights": log_weights, "m0": m0, "P0": P0}
    f, h = job.programs()
    x |= model.chain(frames, compact=True) | arguments(f=f, h=h)
    if not native.chosen(backend, *x.values()):
        return None
    # The kernel writes each frame's linearisation where a linear model has its parameters.
    (B, T, m), sizes = frames.values.shape, {"n": m0.shape[-1]}
    for name in {*SHAPES} - {*x}:
        x[name] = native.zeros(B, T, job.modes or 1, *(sizes.get(k, m) for k in SHAPES[name]))
    x = {name: value.contiguous() for name, value in x.items()} | {"lengths": frames.lengths}
    return _posterior(frames, _SWITCHING.forward(x, Settings.of(options)))


def _posterior(frames: Frames, outputs: Tensors) -> Posterior:
    final = Mixture(*[outputs.pop(name) for name in _FINAL])
    return Posterior.from_kernel(frames, outputs, final=final)


class Settings(NamedTuple):
    """`Options`, as an operator takes them."""

    pairwise: bool
    smooth: bool
    kim: bool
    prune: float
    full_covs: bool
    innovations: bool
    gate: float  # 0 for none
    by_mode: bool

    @classmethod
    def of(cls, options: Options) -> "Settings":
        """The settings for one call."""
        pairwise, smoother, prune, full_covs, diagnostics, by_mode = options
        passes = pairwise, smoother is not None, smoother == "kim"
        checks = bool(diagnostics.innovations), float(diagnostics.gate or 0)
        return cls(*passes, float(prune), bool(full_covs), *checks, by_mode)

    @property
    def options(self) -> Options:
        """What the caller wants."""
        smoother = "kim" if self.kim else "two-filter" if self.smooth else None
        diagnostics = Diagnostics(self.innovations, self.gate or None)
        return Options(
            self.pairwise, smoother, self.prune, self.full_covs, diagnostics, self.by_mode
        )


class _Switching(Operator):
    name = "switching"
    inputs = ("y", "lengths", "log_weights", *SHAPES, *_CHAIN)
    kept = ("rejected",)
    Settings = Settings

    def layout(self, x: Tensors, settings: Any) -> Layout:
        (B, T, m), n, K = x["y"].shape, x["m0"].shape[-1], x["initial"].shape[-1]
        shapes: dict[str, tuple[int, ...]] = {"means": (B, T, n), "mode_probs": (B, T, K)}
        shapes.update({"covs": (B, T, n, n)} if settings.full_covs else {"variances": (B, T, n)})
        shapes.update(log_likelihood=(B,))
        shapes.update(last_means=(B, K, n), last_covs=(B, K, n, n), last_log_probs=(B, K))
        if settings.by_mode:
            shapes.update(mode_means=(B, T, K, n), mode_covs=(B, T, K, n, n), transitions=(B, K, K))
        if settings.innovations:
            shapes.update(innovations=(B, T, m), innovation_covs=(B, T, m, m))
            shapes.update(frame_log_likelihoods=(B, T))
        layout = {name: (shape, torch.float64) for name, shape in shapes.items()}
        if settings.innovations or settings.gate:
            layout["rejected"] = (B, T), torch.int64
        return layout

    def forward(self, x: Tensors, settings: Any) -> Tensors:
        p, diagnostics = self._doubles(x), settings.options.diagnostics
        p |= {name: value for name, value in x.items() if name[:2] in ("f_", "h_")}
        outputs = blank(self.layout(x, settings))
        outputs["last_log_probs"].fill_(-torch.inf)
        limits = diagnostics.limits(x["y"].shape[2]) if diagnostics else None
        passes = {name: getattr(settings, name) for name in ("pairwise", "smooth", "kim", "prune")}
        try:
            native.run("switching", FAILURE, *FAULTS, limits=limits, **passes, **p, **outputs)
        finally:  # by when even a recorded h has its matrix
            refuse_vague(p["P0"], *(p[name][:, 0] for name in "QHR"))
        return outputs

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors | None:
        # A smoother's scores, and its belief at the last frame, are those of its filter.
        if settings.smooth and by.keys() - {*_SCORES, *_FINAL}:
            return None
        p, y = self._doubles(x), x["y"]
        if settings.gate:
            p["y"] = p["y"].masked_fill(x["rejected"][..., None] != 0, torch.nan)
        if "innovations" in by:
            valid = Frames(y, x["lengths"], True, False).valid
            by["innovations"] = by["innovations"].where(valid[..., None] & ~y.isnan(), 0)
        # Each sequence has gradients of its own, so that their sum does not depend on the threads.
        found = {name: native.zeros(len(y), *x[name].shape[1:]) for name in wanted}
        arrays: dict[str, Any] = {
            f"by_log_{name}" if name in _CHAIN else f"by_{name}": value
            for name, value in (by | found).items()
        }
        passes = {"pairwise": settings.pairwise, "prune": settings.prune}
        native.run("switching_gradient", FAILURE, **passes, **p, **arrays)
        if "y" in found and "innovations" in by:
            found["y"] += by["innovations"]
        for name in found.keys() & _CHAIN:
            found[name] = logarithms.log_adjoint(found[name], x[name])
        return found

    def reference(self, x: Tensors, settings: Any) -> Tensors:
        modes = LinearGaussian(**{name: x[name] for name in SHAPES})
        frames = Frames(x["y"].double(), x["lengths"], True, False)
        model = Switching(modes, x["transition"], x["initial"])
        posterior = recurse(model, frames, x["log_weights"], settings.options)
        return vars(posterior) | dict(zip(_FINAL, posterior.final, strict=True))

    def _doubles(self, x: Tensors) -> Tensors:
        return {name: x[name] if name == "lengths" else x[name].double() for name in self.inputs}


_SWITCHING = _Switching()
