"""The unscented filter and smoother: each function is replaced by its fit to sigma points."""

from typing import Any

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.innovations import Diagnostics, Wanted
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.passes import infer
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.recursion import Options


def unscented_filter(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    full_covs: bool = True,
    innovations: Wanted = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The unscented filter's belief about each frame's state, given the frames up to it.

    The sigma points lie ``alpha * sqrt(n + kappa)`` standard deviations out, and ``beta`` adds to
    the centre's weight in the covariance. Other arguments as for `kalman_filter`.
    """
    options = Options(False, full_covs, False, square_root, Diagnostics(innovations, gate))
    return _infer(model, y, lengths, SigmaPoints(alpha, beta, kappa), backend, options)


def unscented_smoother(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    full_covs: bool = True,
    lag_one: bool = False,
    innovations: Wanted = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief given the whole sequence. See `unscented_filter` and `kalman_smoother`."""
    options = Options(True, full_covs, lag_one, square_root, Diagnostics(innovations, gate))
    return _infer(model, y, lengths, SigmaPoints(alpha, beta, kappa), backend, options)


def _infer(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any,
    points: SigmaPoints,
    backend: native.Backend,
    options: Options,
) -> Posterior:
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.channels)
    return infer(model, frames, points, options, backend).returned(frames)
