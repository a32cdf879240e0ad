"""The Kalman filter and the Rauch-Tung-Striebel smoother."""

from contextlib import suppress
from functools import partial
from typing import Any

import torch

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import NO_ROOTS, SINGULAR, per_frame, recurse


def kalman_filter(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the frames up to it.

    Args:
        model: the system.
        y: ``(B, T, m)``; NaN marks a missing channel.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        full_covs: if false, keep only the variances.
        square_root: carry the covariances' roots, for ill-conditioned models. Runs on torch.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve.
    """
    options = {"smoothed": False, "full_covs": full_covs, "lag_one": False}
    return _infer(model, y, lengths, square_root, backend, options)


def kalman_smoother(
    model: LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    lag_one: bool = False,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the whole sequence.

    Arguments as for `kalman_filter`. With ``lag_one`` the result has ``cross_covs``.
    """
    options = {"smoothed": True, "full_covs": full_covs, "lag_one": lag_one}
    return _infer(model, y, lengths, square_root, backend, options)


def _infer(
    model: LinearGaussian,
    y: Any,
    lengths: Any,
    square_root: bool,
    backend: native.Backend,
    options: dict[str, Any],
) -> Posterior:
    expect_model("model", model, LinearGaussian)
    frames = Frames.read(y, lengths, model.H.shape[-2])
    obstacle = NO_ROOTS if square_root else None
    if native.chosen(backend, frames.values, *vars(model).values(), obstacle=obstacle):
        # Floats pay only by filling more lanes, so a sequence for each thread gains nothing.
        if frames.values.dtype == torch.float32 and len(frames.values) > torch.get_num_threads():
            # The kernel gives up as soon as float32 loses too many digits.
            with suppress(NumericalError):
                return _native(model, frames, torch.float32, **options)
        return _native(model, frames, torch.float64, **options)
    p = model.expanded(frames)
    steps, sensors = per_frame(p["F"], p["u"], p["Q"]), per_frame(p["H"], p["d"], p["R"])
    prior = Gaussian(p["m0"], p["P0"])
    maps = (lambda t, _: steps[t]), (lambda t, _: sensors[t])
    return recurse(frames, prior, *maps, square_root=square_root, **options)


def _native(
    model: LinearGaussian,
    frames: Frames,
    dtype: torch.dtype,
    *,
    smoothed: bool,
    full_covs: bool,
    lag_one: bool,
) -> Posterior:
    parameters = model.expanded(frames, dtype=dtype)
    B, T, n = parameters["u"].shape
    shared = not any(parameters[name].stride(0) for name in ("F", "Q", "H", "R", "P0"))
    alike = shared and frames.complete and not frames.ragged
    distinct = 1 if alike else B
    blank = partial(native.zeros if frames.ragged else native.empty, dtype=dtype)
    outputs = {"means": blank(B, T, n), "log_likelihood": native.empty(B)}
    if full_covs:
        outputs["covs"] = blank(distinct, T, n, n)
    else:
        outputs["variances"] = blank(distinct, T, n)
    if lag_one:
        outputs["cross_covs"] = blank(distinct, T, n, n)
        outputs["cross_covs"][:, 0] = 0
    y = frames.values.to(dtype).contiguous()
    settings = {"smooth": smoothed, "alike": alike, "complete": frames.complete}
    native.run("kalman", SINGULAR, y=y, lengths=frames.lengths, **settings, **parameters, **outputs)
    return Posterior(
        **{k: v.to(frames.values.dtype).expand(B, *v.shape[1:]) for k, v in outputs.items()}
    )
