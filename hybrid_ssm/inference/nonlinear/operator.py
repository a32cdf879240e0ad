"""The Kalman kernels with recorded functions in place of matrices, as one torch operator."""

from typing import Any

import torch

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, Gaussian
from hybrid_ssm.inference.models import SHAPES
from hybrid_ssm.inference.nonlinear.recording.assembly import is_steady
from hybrid_ssm.inference.nonlinear.recording.program import Program
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.gradients import gradients
from hybrid_ssm.inference.unimodal.kernels import GaussianOperator, Settings, fill
from hybrid_ssm.inference.unimodal.recursion import Linearise, Options, recurse
from hybrid_ssm.native.operators import Tensors

_LINEAR = {"f": "FuQ", "h": "HdR"}


def arguments(**parts: Program | Affine) -> Tensors:
    """What a kernel takes for ``f`` and ``h``, each recorded or linear."""
    x: Tensors = {}
    for name, part in parts.items():
        x.update(
            part.named(name) if isinstance(part, Program) else zip(_LINEAR[name], part, strict=True)
        )
    return x


def recorded_pass(
    frames: Frames, prior: Gaussian, f: Program | Affine, h: Program | Affine, options: Options
) -> Posterior:
    """Filter or smooth on the core. All are compact, as in `Frames.parameter`."""
    x = {"y": frames.values, "lengths": frames.lengths, "m0": prior.mean, "P0": prior.cov}
    x |= arguments(f=f, h=h)
    if not native.wants_gradient(x.values()):
        return Posterior.from_kernel(frames, _run(x, frames, options))
    # For the gradient, the kernel leaves each linearisation where a linear model has its matrices.
    (B, T, m), n = frames.values.shape, prior.mean.shape[-1]
    for names, part, size in (("FuQ", f, n), ("HdR", h, m)):
        if isinstance(part, Program):
            shapes = (T, size, n), (T, size), (1 if is_steady(part.code) else T, size, size)
            x.update(
                (name, native.empty(B, *shape)) for name, shape in zip(names, shapes, strict=True)
            )
    outputs = _RECORDED(_ABSENT | x, Settings.of(frames, options))
    return Posterior.from_kernel(frames, outputs)


_ABSENT = arguments(f=Program(), h=Program())


def _run(x: Tensors, frames: Frames, options: Options) -> Tensors:
    inputs: dict[str, Any] = x | {"y": native.cast(x["y"], torch.float64).contiguous()}
    del inputs["lengths"]
    return fill(
        "kalman",
        frames,
        options,
        alike=False,
        complete=frames.complete and options.diagnostics.gate is None,
        **inputs,
    )


def _present(x: Tensors) -> Tensors:
    """Without the program of a linear part."""
    return {k: v for k, v in x.items() if k not in _ABSENT or len(x[f"{k[0]}_code"])}


class _Recorded(GaussianOperator):
    name = "recorded"
    common = tuple(f"{name}_{field}" for name in _LINEAR for field in Program._fields[:3])
    inputs = ("y", "lengths", *SHAPES, *_ABSENT)

    def forward(self, x: Tensors, settings: Settings) -> Tensors:
        return _run(_present(x), settings.frames(x), settings.options)

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors | None:
        return gradients(_present(x), settings, by, wanted)

    def reference(self, x: Tensors, settings: Settings) -> Tensors:
        frames = settings.frames(x).widened()
        B, T, m = frames.values.shape

        def linearise(name: str, size: int) -> Linearise:
            program = Program(*(x[key] for key in Program().named(name)))
            if len(program.code):
                return lambda t, state: program.affine(t, Gaussian(state.mean, state.cov), size)
            parts = [x[key].expand(B, T, *x[key].shape[2:]).unbind(1) for key in _LINEAR[name]]
            return lambda t, _: Affine(*(each[t] for each in parts))

        prior = Gaussian(x["m0"].expand(B, -1), x["P0"].expand(B, -1, -1))
        maps = linearise("f", prior.mean.shape[1]), linearise("h", m)
        return vars(recurse(frames, prior, *maps, **settings.options._asdict()))


_RECORDED = _Recorded()
