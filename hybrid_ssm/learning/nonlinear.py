"""EM for a model whose ``f`` or ``h`` is a module.

Each function is evaluated at the cubature points of the smoothed states. The line through those
values makes the model linear in each frame, so `lds` learns the matrices, the noises and the start.
The weights take a damped Gauss-Newton step, whose normal equations add up over batches.
"""

from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian, matvec, root
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.maps import wrap
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.unscented import unscented_smoother
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning import em, lds
from hybrid_ssm.learning.expectations import Smoothed, origins_of, statistics
from hybrid_ssm.learning.functions import LINEAR, by_frame, linearise, modules_of
from hybrid_ssm.learning.weights import Weights
from hybrid_ssm.settings import require

# The name of each parameter here, by its name in a linear model.
_NAMES = {name: name for name in SHAPES} | {"F": "f", "H": "h"}
_CHUNK = 1 << 21  # elements of a Jacobian held at once


@dataclass
class _Parameters:
    """All that EM changes, as tensors that it can extrapolate."""

    linear: LinearGaussian
    weights: Tensor  # in units of their first sizes


@untraceable
@torch.no_grad()
def fit_nonlinear(
    start: NonlinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    iterations: int | None = None,
    frozen: Collection[str] = (),
    diagonal: Collection[str] = (),
    smoother: Callable[..., Posterior] | None = None,
    floor: float = lds.FLOOR,
    tolerance: float = 0.1,
) -> em.Fit:
    """Learn a model by EM, the weights of its modules included. The result has copies of those.

    Args:
        frozen: any of ``f``, ``u``, ``Q``, ``h``, ``d``, ``R``, ``m0`` and ``P0``. The offset
            beside a function always stays, and so does whatever is given for each run or frame.
        smoother: such as `extended_smoother`; by default the cubature smoother, which is
            `unscented_smoother` with ``beta=0``. Its likelihood is approximate.

    Other arguments, the result and the warnings as for `fit_linear`.
    """
    expect_model("start", start, NonlinearGaussian)
    lds.check_names("frozen", frozen, _NAMES.values())
    lds.read_runs(y, lengths, _linear(start), (), floor)
    model = lds.diagonalised(replace(start, **deepcopy(modules_of(start))), diagonal, frozen)
    weights = Weights(modules_of(model))
    units = weights.mean_squares().sqrt().log2().round().exp2()  # which divide without rounding
    held: set[str] = set()

    def load(parameters: _Parameters) -> NonlinearGaussian:
        weights.add(parameters.weights * units - weights.vector())
        return _with_linear(model, parameters.linear)

    def expect(parameters: _Parameters) -> em.Statistics:
        return expect_nonlinear(load(parameters), y, lengths, smoother=smoother)

    def maximise(parameters: _Parameters, sums: em.Statistics) -> _Parameters:
        new = _maximise(load(parameters), sums, frozen, diagonal, floor, held)
        return _Parameters(_linear(new), weights.vector() / units)

    first = _Parameters(_linear(model), weights.vector() / units)
    fit = em.iterate(first, expect, maximise, iterations, tolerance=tolerance, exact=False)
    lds.warn_of_floor(held, floor)
    return em.Fit(load(fit.model), fit.log_likelihoods, fit.converged)


@torch.no_grad()
def expect_nonlinear(
    model: NonlinearGaussian,
    y: Any,
    lengths: Any = None,
    *,
    smoother: Callable[..., Posterior] | None = None,
) -> em.Statistics:
    """The E-step of `fit_nonlinear`: sums for `maximise_nonlinear`, which add up over batches."""
    bare, weights = _linear(model), Weights(modules_of(model))
    frames = Frames.read(y, lengths, bare.H.shape[-2]).widened()
    # On other points than the M-step's, the smoother would add a spread that Q then takes up.
    smoother = smoother or partial(unscented_smoother, beta=0)
    posterior = smoother(model, frames.returned(frames.values), frames.lengths, lag_one=True)
    x, P, cross = (frames.batched(vars(posterior)[k]) for k in ("means", "covs", "cross_covs"))
    before = Gaussian(x.roll(1, 1), P.roll(1, 1))
    stepped = frames.valid & (torch.arange(x.shape[1], device=x.device) > 0)
    given, y = by_frame(model, frames), frames.padded()
    # The parameters that differ from frame to frame, which the functions' lines will join.
    known = {k: given[name] for k, name in _NAMES.items() if _varies(model, k) and name in given}
    sums: em.Statistics = {}
    for name, beliefs in {
        "f": (stepped, before, x, cross),
        "h": (~y.isnan().all(2), Gaussian(x, P), y, None),
    }.items():
        if callable(getattr(model, name)):
            matrix, offset, _ = LINEAR[name]
            known[matrix], known[offset], own = _regress(model, name, weights, given, *beliefs)
            sums |= own
    # A matrix's regression knows no angles, so each is brought to the turn that it predicts.
    if model.state_angles and "f" in given:
        errors = x - matvec(given["f"], before.mean) - given["u"]
        before.mean.add_(errors - wrap(errors, model.state_angles))
    if model.angles and "h" in given:
        errors = y - matvec(given["h"], x) - given["d"]
        frames = replace(frames, values=y - errors + wrap(errors, model.angles))
    before = Gaussian(before.mean[:, 1:], before.cov[:, 1:])
    smoothed = Smoothed(Gaussian(x, P), before, cross[:, 1:], frames.valid.long() - 1)
    whole, linear = replace(frames, single=False), replace(bare, **known)
    sums |= statistics(linear, whole, smoothed, 1, known, origins_of(bare))
    for name, part in {"f": "dynamics", "h": "observation"}.items():
        if (bends := sums.pop(f"{name}_bends", None)) is not None:
            sums[part][:, -len(bends) :, -len(bends) :] += bends
    return sums | {"log_likelihood": posterior.log_likelihood.sum()}


@torch.no_grad()
def maximise_nonlinear(
    model: NonlinearGaussian,
    statistics: em.Statistics,
    *,
    frozen: Collection[str] = (),
    diagonal: Collection[str] = (),
    floor: float = lds.FLOOR,
) -> NonlinearGaussian:
    """The M-step of `fit_nonlinear`: a model with new tensors. The modules change in place."""
    lds.check_names("frozen", frozen, _NAMES.values())
    model = lds.diagonalised(model, diagonal, frozen)
    return _maximise(model, statistics, frozen, diagonal, floor, set())


def _maximise(
    model: NonlinearGaussian,
    sums: em.Statistics,
    frozen: Collection[str],
    diagonal: Collection[str],
    floor: float,
    held: set[str],
) -> NonlinearGaussian:
    fixed = [k for k, name in _NAMES.items() if name in frozen or _varies(model, k)]
    linear = lds.maximise(_linear(model), sums, fixed, floor, held, diagonal)
    weights = Weights(modules := modules_of(model))
    if weights.sizes:
        kept = {id(p) for name in modules if name in frozen for p in modules[name].parameters()}
        free = weights.join(id(p) not in kept for p in weights.tensors)
        units = weights.mean_squares().sqrt() * free
        normal = sum(sums[f"{name}_normal"] for name in modules) * units * units[:, None]
        gradient = sum(sums[f"{name}_gradient"] for name in modules) * units
        # The step cannot be tried here. So Levenberg's damping goes by the gradient, which keeps it
        # within twice the weights' sizes, and fades as the fit nears its end.
        normal.diagonal().add_(gradient.norm() / 2 + 1e-3 * sums["frames"])
        weights.add(units * torch.linalg.solve(normal, gradient))
    return _with_linear(model, linear)


def _regress(
    model: NonlinearGaussian,
    name: str,
    weights: Weights,
    given: dict[str, Tensor],
    used: Tensor,
    state: Gaussian,
    targets: Tensor,
    cross_covs: Tensor | None,
) -> tuple[Tensor, Tensor, em.Statistics]:
    """A function's line ``(B, T, ...)`` through the cubature points of ``state``, and its sums.

    ``targets (B, T, m)`` have ``cross_covs`` with the state, and count in the frames ``used``.
    The sums are the ``bends``, which the line leaves over, and the weights' normal equations.
    """
    (B, T, n), m, N = state.mean.shape, targets.shape[2], sum(weights.sizes)
    zeros, (_, offset, noise) = targets.new_zeros, LINEAR[name]
    angles = model.angles if name == "h" else model.state_angles
    own = {k: v for k, v in given.items() if k in (offset, f"{name}_inputs")}
    matrices, offsets = zeros(B, T, m, n), zeros(B, T, m)
    bends, normal, gradient = zeros(m, m), zeros(N, N), zeros(N)
    for some in used.nonzero().split(1 + _CHUNK // (2 * n * m * (N + n))) if used.any() else ():
        at = tuple(some.T)
        mean, L, target = state.mean[at], n**0.5 * root(state.cov[at]), targets[at]
        moves, seen = torch.cat([L.mT, -L.mT], 1), ~target.isnan()
        rows = {k: v[at].repeat_interleave(2 * n, 0) for k, v in own.items()}
        values, _, J = linearise(model, name, weights, (mean[:, None] + moves).flatten(0, 1), rows)
        values, J = values.view(-1, 2 * n, m), J.view(len(mean), 2 * n, m, N)
        # Each angle is taken on the turn that is nearest to its target.
        nearest = target.where(seen, values[:, 0])[:, None]
        values = nearest + wrap(values - nearest, angles)
        centre, inverse = values.mean(1), torch.linalg.pinv(L)
        matrices[at] = slope = (values[:, :n] - values[:, n:]).mT / 2 @ inverse
        offsets[at] = centre - matvec(slope, mean)
        bent = ((values - centre[:, None] - moves @ slope.mT) * seen[:, None]).flatten(0, 1)
        bends += bent.T @ bent / (2 * n)
        errors = (target[:, None] - values).nan_to_num()
        if cross_covs is not None:  # the next state is expected to move with this one
            errors += n * moves @ inverse.mT @ inverse @ cross_covs[at].mT
        W = _whitener(given[noise][at], seen)[:, None] / (2 * n) ** 0.5
        J, errors = (W @ J).flatten(0, 2), matvec(W, errors).flatten()
        normal.addmm_(J.T, J)
        gradient += errors @ J
    sums = {"bends": bends, "normal": normal, "gradient": gradient}
    return matrices, offsets, {f"{name}_{key}": value for key, value in sums.items()}


def _whitener(noise: Tensor, seen: Tensor) -> Tensor:
    """``W (k, m, m)`` with ``W' W`` the inverse of ``noise`` among the channels ``seen (k, m)``."""
    if seen.all():
        noise, seen = noise[:1], seen[:1]
    return torch.linalg.pinv(root(noise * seen[:, None] * seen[..., None]))


def _varies(model: NonlinearGaussian, name: str) -> bool:
    """Whether a linear model's parameter is another in each run or frame, and so is known."""
    value = getattr(model, _NAMES[name])
    beside = {"u": model.f, "d": model.h}.get(name, value)
    return callable(beside) or value.ndim > len(SHAPES[name])


def _linear(model: NonlinearGaussian) -> LinearGaussian:
    """The tensors that EM may learn, with zeros for the others."""
    for name in ("Q", "R", "P0"):
        shape = getattr(value := getattr(model, name), "shape", type(value).__name__)
        sound = isinstance(value, Tensor) and value.ndim == 2
        require(sound, name, "one matrix for EM (fit_likelihood takes any)", shape)
    sizes = {"n": len(model.P0), "m": len(vars(model)["R"])}
    zeros = {k: model.P0.double().new_zeros([sizes[i] for i in own]) for k, own in SHAPES.items()}
    own = {k: getattr(model, name).double() for k, name in _NAMES.items() if not _varies(model, k)}
    return LinearGaussian(**zeros | own)


def _with_linear(model: NonlinearGaussian, linear: LinearGaussian) -> NonlinearGaussian:
    new = {name: getattr(linear, k).clone() for k, name in _NAMES.items() if not _varies(model, k)}
    return replace(model, **new)
