"""The extended Kalman filter and smoother: each function is linearised by its Jacobian.

A function may offer these methods:

``linearise(x, *inputs)``
    its value ``(N, m)`` and its Jacobian ``(N, m, n)``, in place of automatic differentiation.
``run_native(frames, parameters, inputs, **options)``
    for ``h`` under linear dynamics, the whole `Posterior` from a kernel of the compiled core.

An `MLPObservation` offers ``as_network(inputs)`` instead, and its kernel has gradients too.
"""

from typing import Any

from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.models import LinearGaussian, expand
from hybrid_ssm.inference.nonlinear.functions import shortcut, weights
from hybrid_ssm.inference.nonlinear.iterated import iterate
from hybrid_ssm.inference.nonlinear.maps import first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian, infer, spread
from hybrid_ssm.inference.nonlinear.operator import PARAMETERS, network_pass
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.recursion import Options

_UNSERVED = "it needs a matrix for f and an MLPObservation for h"


def extended_filter(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    innovations: bool = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The extended Kalman filter's belief about each frame's state, given the frames up to it.

    Arguments as for `kalman_filter`. The native back end serves linear dynamics seen through an
    `MLPObservation`.
    """
    options = Options(False, full_covs, False, square_root, Diagnostics(innovations, gate))
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.R.shape[-1])
    return _infer(model, frames, options, backend).returned(frames)


def extended_smoother(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    iterations: int = 0,
    lag_one: bool = False,
    innovations: bool = False,
    gate: float | None = None,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief about each frame's state, given the whole sequence.

    Args:
        iterations: with 0, the functions are linearised frame by frame, where the filter has
            them. Otherwise they are linearised along the whole smoothed path at once, this many
            times, which converges on the most probable path. Any ``f`` and ``h`` then run on
            the native back end.

    Other arguments as for `kalman_smoother`.
    """
    require_count("iterations", iterations, 0)
    options = Options(True, full_covs, lag_one, square_root, Diagnostics(innovations, gate))
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.R.shape[-1])
    if iterations:
        return iterate(model, frames, iterations, options, backend).returned(frames)
    return _infer(model, frames, options, backend).returned(frames)


def _infer(
    model: NonlinearGaussian, frames: Frames, options: Options, backend: native.Backend
) -> Posterior:
    kernel, as_network = (
        None if callable(model.f) else shortcut(model.h, name, "linearise")
        for name in ("run_native", "as_network")
    )
    obstacle = None if kernel or as_network else _UNSERVED
    tensors = [value for value in vars(model).values() if isinstance(value, Tensor)]
    tensors += [frames.values, *weights(model.h)]
    if not native.chosen(backend, *tensors, obstacle=obstacle, operator=not kernel):
        return infer(model, frames, first_order, options)
    if not kernel:
        return _through_network(model, frames, options, as_network)
    f, h, (m0, P0) = model.dynamics(frames), model.observation(frames), model.prior(frames)
    p = {"F": f.function, "u": f.offset, "Q": f.noise, "d": h.offset, "R": h.noise}
    p |= {"m0": m0, "P0": P0}
    return kernel(frames, p, h.inputs, angles=model.angles, **options._asdict())


def _through_network(
    model: NonlinearGaussian, frames: Frames, options: Options, as_network: Any
) -> Posterior:
    inputs = None if model.h_inputs is None else spread("h_inputs", model.h_inputs, frames)
    network, which = as_network(inputs)
    sizes = len(network.centre), network.second.shape[1]
    if sizes != (model.Q.shape[-1], model.R.shape[-1]) or which.ndim > 2:
        model.observation(frames)  # which says what is wrong
        raise InputError(f"h_inputs: expected one network a frame, got {tuple(which.shape)}")
    p = {name: expand(frames, name, vars(model)[name], compact=True) for name in PARAMETERS[1:]}
    p["F"] = frames.parameter("f", vars(model)["f"], 2, compact=True)
    which = which.expand(frames.values.shape[:2])
    return network_pass(frames, network, p, which, model.angles, options)
