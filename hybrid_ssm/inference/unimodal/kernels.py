"""Calling a single-Gaussian filter or smoother of the compiled core."""

from functools import partial
from typing import Any, NamedTuple

import torch

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.gradients import gradients
from hybrid_ssm.inference.unimodal.recursion import FAULTS, SINGULAR, Options
from hybrid_ssm.native.operators import Layout, Operator, Tensors


def run_kernel(kernel: str, frames: Frames, options: Options, /, **inputs: Any) -> Posterior:
    """The posterior that `fill` finds."""
    return Posterior.from_kernel(frames, fill(kernel, frames, options, **inputs))


def fill(
    kernel: str, frames: Frames, options: Options, more: Tensors | None = None, /, **inputs: Any
) -> Tensors:
    """Make the outputs that ``options`` asks for, in the dtype of ``y``, and have them filled.

    The ``inputs`` hold ``y`` and ``m0``. If they say ``alike``, the sequences share covariances.
    ``more`` are further outputs.
    """
    y = inputs["y"]
    (B, T, m), n = y.shape, inputs["m0"].shape[-1]
    distinct = 1 if inputs.get("alike") else B
    blank = partial(native.zeros if frames.ragged else native.empty, dtype=y.dtype)
    outputs = {"means": blank(B, T, n), "log_likelihood": native.zeros(B)} | (more or {})
    if options.full_covs:
        outputs["covs"] = blank(distinct, T, n, n)
    else:
        outputs["variances"] = blank(distinct, T, n)
    if options.lag_one:
        outputs["cross_covs"] = blank(distinct, T, n, n)
        outputs["cross_covs"][:, 0] = 0
    if options.diagnostics:
        outputs |= options.diagnostics.outputs(frames)
        inputs["limits"] = options.diagnostics.limits(m)
    settings = {"smooth": options.smoothed, "square_root": options.square_root}
    native.run(kernel, SINGULAR, *FAULTS, lengths=frames.lengths, **settings, **inputs, **outputs)
    return outputs


class Settings(NamedTuple):
    """`Options`, and what is known of the `Frames`, as an operator takes them."""

    smoothed: bool
    full_covs: bool
    lag_one: bool
    square_root: bool
    innovations: bool
    gate: float  # 0 for none
    ragged: bool
    complete: bool

    @classmethod
    def of(cls, frames: Frames, options: Options) -> "Settings":
        """The settings for one call."""
        flags = [bool(flag) for flag in (*options[:4], options.diagnostics.innovations)]
        return cls._make(
            (*flags, float(options.diagnostics.gate or 0), frames.ragged, frames.complete)
        )

    @property
    def options(self) -> Options:
        """What the caller wants."""
        return Options(*self[:4], Diagnostics(self.innovations, self.gate or None))

    def frames(self, x: Tensors) -> Frames:
        """The observations among an operator's inputs."""
        return Frames(x["y"], x["lengths"], self.ragged, self.complete)


class GaussianOperator(Operator):
    """A filter and smoother whose inputs hold ``y``, ``lengths`` and a linear model's dynamics."""

    Settings = Settings
    kept = ("rejected",)

    def alike(self, x: Tensors, settings: Any) -> bool:
        """Whether the sequences share their covariances."""
        return False

    def layout(self, x: Tensors, settings: Any) -> Layout:
        """The fields of a `Posterior`."""
        (B, T, m), n = x["y"].shape, x["m0"].shape[-1]
        covs = (1 if self.alike(x, settings) else B, T, n, n)
        shapes: dict[str, tuple[int, ...]] = {"means": (B, T, n), "log_likelihood": (B,)}
        shapes.update({"covs": covs} if settings.full_covs else {"variances": covs[:3]})
        if settings.lag_one:
            shapes["cross_covs"] = covs
        if settings.innovations:
            shapes.update(innovations=(B, T, m), innovation_covs=(B, T, m, m))
            shapes["frame_log_likelihoods"] = (B, T)
        layout = {name: (shape, x["y"].dtype) for name, shape in shapes.items()}
        if settings.innovations or settings.gate:
            layout["rejected"] = (B, T), torch.int64
        return layout

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors | None:
        """The gradients by the linear model's parameters and ``y``."""
        return gradients(x, settings, by, wanted, self.alike(x, settings))
