"""The extended Kalman filter and smoother: each function is linearised by its Jacobian.

A function may have a method ``linearise(x, *inputs)`` that gives its value ``(N, m)`` and its
Jacobian ``(N, m, n)``, in place of automatic differentiation.
"""

from typing import Any

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.innovations import Diagnostics, Wanted
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.iterated import iterate
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.passes import infer
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.recursion import Options


def extended_filter(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    innovations: Wanted = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The extended Kalman filter's belief about each frame's state, given the frames up to it.

    Arguments as for `kalman_filter`.
    """
    options = Options(False, full_covs, False, square_root, Diagnostics(innovations, gate))
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.channels)
    return infer(model, frames, None, options, backend).returned(frames)


def extended_smoother(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    iterations: int = 0,
    lag_one: bool = False,
    innovations: Wanted = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the whole sequence.

    Args:
        iterations: with 0, the functions are linearised frame by frame, where the filter has
            them. Otherwise they are linearised along the whole smoothed path at once, this many
            times, which converges on the most probable path.

    Other arguments as for `kalman_smoother`.
    """
    require_count("iterations", iterations, 0)
    options = Options(True, full_covs, lag_one, square_root, Diagnostics(innovations, gate))
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.channels)
    if iterations:
        return iterate(model, frames, iterations, options, backend).returned(frames)
    return infer(model, frames, None, options, backend).returned(frames)
