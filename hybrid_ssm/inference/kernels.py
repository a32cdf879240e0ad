"""Calling a single-Gaussian filter or smoother of the compiled core."""

from functools import partial
from typing import Any

from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import SINGULAR, Options


def run_kernel(
    kernel: str,
    frames: Frames,
    options: Options,
    more: dict[str, Tensor] | None = None,
    /,
    **inputs: Any,
) -> Posterior:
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
    native.run(kernel, SINGULAR, lengths=frames.lengths, **settings, **inputs, **outputs)
    return Posterior.from_kernel(frames, outputs)
