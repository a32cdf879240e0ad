"""The extended Kalman filter and smoother: each function is replaced by its tangent.

A function may offer two methods:

``linearise(x, *inputs)``
    its value ``(N, m)`` and its Jacobian ``(N, m, n)``, in place of automatic differentiation.
``run_native(frames, parameters, inputs, *, smoothed, full_covs, lag_one)``
    for ``h`` under linear dynamics, the whole `Posterior` from a kernel of the compiled core.
"""

from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, eye_like, matvec
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.model import Map, NonlinearGaussian, infer, weights
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import NO_ROOTS
from hybrid_ssm.inference.roots import Belief


def extended_filter(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The extended Kalman filter's belief about each frame's state, given the frames up to it.

    Arguments as for `kalman_filter`. The native back end serves linear dynamics seen through an
    `MLPObservation`.
    """
    options = {"smoothed": False, "full_covs": full_covs, "lag_one": False}
    return _infer(model, y, lengths, square_root, backend, options)


def extended_smoother(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    full_covs: bool = True,
    lag_one: bool = False,
    square_root: bool = False,
    backend: native.Backend = None,
) -> Posterior:
    """The belief given the whole sequence, along the filter's tangents. See `kalman_smoother`."""
    options = {"smoothed": True, "full_covs": full_covs, "lag_one": lag_one}
    return _infer(model, y, lengths, square_root, backend, options)


def first_order(part: Map, state: Belief) -> Affine:
    """The first-order Taylor expansion of a map's function at the means ``(..., n)``."""
    x = state.mean
    rows, m, n = x.shape[:-1].numel(), part.offset.shape[-1], x.shape[-1]
    if hasattr(part.function, "linearise"):
        value, jacobian = part.function.linearise(*part.arguments(x))
        expected = ((rows, m), (rows, m, n))
        if (value.shape, jacobian.shape) != expected:
            raise InputError(
                f"{part.name}.linearise: expected the shapes {tuple(expected[0])} and "
                f"{expected[1]}, got {tuple(value.shape)} and {tuple(jacobian.shape)}"
            )
        value, jacobian = (
            each.to(x.dtype).unflatten(0, x.shape[:-1]) for each in (value, jacobian)
        )
    else:
        # Rows are independent, so one backward pass through m copies of each gives the Jacobians.
        values, vjp = torch.func.vjp(part, x.expand(m, *x.shape))[:2]
        units = eye_like(values).view(m, *[1] * (x.ndim - 1), m).expand_as(values)
        value, jacobian = values[0], vjp(units)[0].movedim(0, -2)
    return Affine(jacobian, value - matvec(jacobian, x), x.new_zeros(()))


def _infer(
    model: NonlinearGaussian | LinearGaussian,
    y: Any,
    lengths: Any,
    square_root: bool,
    backend: native.Backend,
    options: dict[str, bool],
) -> Posterior:
    model = NonlinearGaussian.of(model)
    frames = Frames.read(y, lengths, model.R.shape[-1])
    kernel: Any = getattr(model.h, "run_native", None)
    obstacle = NO_ROOTS if square_root else None
    if callable(model.f) or not kernel:
        obstacle = "it needs a matrix for f and an MLPObservation for h"
    if model.angles:
        obstacle = "it knows no angles"
    tensors = [value for value in vars(model).values() if isinstance(value, Tensor)]
    if not native.chosen(backend, frames.values, *tensors, *weights(model.h), obstacle=obstacle):
        return infer(model, frames, first_order, square_root=square_root, **options)
    step, view, (m0, P0) = model.dynamics(frames), model.observation(frames), model.prior(frames)
    dynamics = {"F": step.function, "u": step.offset, "Q": step.noise}
    parameters = dynamics | {"d": view.offset, "R": view.noise, "m0": m0, "P0": P0}
    return kernel(frames, parameters, view.inputs, **options)
