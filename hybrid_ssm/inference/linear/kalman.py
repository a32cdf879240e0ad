"""The Kalman filter and smoother."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.linear.scan import scan_pass, scan_pays
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.inference.unimodal.kernels import GaussianOperator, Settings, fill
from hybrid_ssm.inference.unimodal.precision import refuse_boundless
from hybrid_ssm.inference.unimodal.recursion import Options, per_frame, recurse
from hybrid_ssm.native.operators import Tensors


def kalman_filter(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the frames up to it.

    Args:
        model: the system.
        y: ``(B, T, m)``, or one sequence as ``(T, m)`` or ``(T,)``. NaN marks a missing channel.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        full_covs: if false, keep only the variances.
        innovations: also give ``innovations``, ``innovation_covs`` and ``frame_log_likelihoods``.
        gate: a probability such as 0.999. A frame whose innovation lies outside the region that
            holds this much of its distribution is taken as missing, and marked in ``rejected``.
        square_root: carry the covariances' roots from the start. Otherwise that is done only if
            the covariances themselves lose too many digits.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve.
    """
    options = Options(False, full_covs, False, square_root, Diagnostics(innovations, gate))
    return _infer(model, y, lengths, options, backend)


def kalman_smoother(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    lag_one: bool = False,
    innovations: bool = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the whole sequence.

    Arguments as for `kalman_filter`, whose innovations and gate these are. With ``lag_one`` the
    result has ``cross_covs``.
    """
    options = Options(True, full_covs, lag_one, square_root, Diagnostics(innovations, gate))
    return _infer(model, y, lengths, options, backend)


def _infer(
    model: LinearGaussian, y: Any, lengths: Any, options: Options, backend: native.Backend
) -> Posterior:
    expect_model("model", model, LinearGaussian)
    frames = Frames.read(y, lengths, model.H.shape[-2])
    return linear_pass(model, frames, options, backend).returned(frames)


def linear_pass(
    model: LinearGaussian, frames: Frames, options: Options, backend: native.Backend
) -> Posterior:
    """Filter or smooth frames that have been read."""
    if not native.chosen(backend, frames.values, *vars(model).values(), operator=True):
        return _torch_pass(model, frames, options)
    x = {"y": frames.values, "lengths": frames.lengths, **model.compact(frames)}
    return Posterior.from_kernel(frames, _KALMAN(x, Settings.of(frames, options)))


def kernel_update(
    state: Gaussian, y: Tensor, H: Tensor, d: Tensor, R: Tensor
) -> tuple[Gaussian, Tensor]:
    """`gaussian.update` for a batch ``(B,)`` on the core, which leaves a failure to the caller."""
    given = {"y": y, "H": H, "d": d, "R": R, "F": state.cov.detach(), "u": state.mean.detach()}
    x = {name: value[:, None] for name, value in given.items()}
    x |= {
        "Q": x["F"],
        "m0": state.mean,
        "P0": state.cov,
        "lengths": torch.ones(len(y), dtype=torch.int64),
    }
    found = _KALMAN(x, Settings(False, True, False, False, False, 0.0, False, False))
    return Gaussian(found["means"][:, 0], found["covs"][:, 0]), found["log_likelihood"]


@eager
def _torch_pass(model: LinearGaussian, frames: Frames, options: Options) -> Posterior:
    refuse_boundless(model.P0, model.Q, model.R)
    p = model.expanded(frames)
    scanned = scan_pays(frames, model.F.shape[-1], options) and scan_pass(frames, p, options)
    if scanned:
        return scanned
    steps, observations = per_frame(p["F"], p["u"], p["Q"]), per_frame(p["H"], p["d"], p["R"])
    maps = (lambda t, _: steps[t]), (lambda t, _: observations[t])
    return recurse(frames, Gaussian(p["m0"], p["P0"]), *maps, **options._asdict())


class _Kalman(GaussianOperator):
    name = "kalman"
    inputs = ("y", "lengths", *SHAPES)

    def alike(self, x: Tensors, settings: Settings) -> bool:
        shared = all(x[name].shape[0] == 1 for name in ("F", "Q", "H", "R", "P0"))
        checked = settings.innovations or settings.gate
        return shared and settings.complete and not (settings.ragged or checked)

    def forward(self, x: Tensors, settings: Settings) -> Tensors:
        refuse_boundless(x["P0"], x["Q"], x["R"])
        frames, options = settings.frames(x), settings.options
        flags = {
            "alike": self.alike(x, settings),
            "complete": frames.complete and not settings.gate,
        }

        def run(dtype: torch.dtype) -> Tensors:
            inputs = {name: native.cast(x[name], dtype) for name in ("y", *SHAPES)}
            return fill("kalman", frames, options, **flags, **inputs)

        # Floats pay only by filling more lanes, so a sequence for each thread gains nothing.
        floats = x["y"].dtype == torch.float32 and len(x["y"]) > torch.get_num_threads()
        if floats and not (options.square_root or options.diagnostics):
            # The kernel gives up as soon as float32 loses too many digits.
            with suppress(NumericalError):
                return run(torch.float32)
        return run(torch.float64)

    def reference(self, x: Tensors, settings: Settings) -> Tensors:
        model = LinearGaussian(**{name: x[name] for name in SHAPES})
        return vars(linear_pass(model, settings.frames(x), settings.options, "torch"))


_KALMAN = _Kalman()
