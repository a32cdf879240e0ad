"""Maximum likelihood, with standard errors, for any model that a function builds."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.linear.kalman import kalman_filter
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.extended import extended_filter
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.switching.filters import gpb2_filter
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning.trust_region import Point, minimise, scale_of
from hybrid_ssm.settings import require

_FILTERS: dict[type, Callable[..., Any]] = {
    LinearGaussian: kalman_filter,
    NonlinearGaussian: extended_filter,
    Switching: gpb2_filter,
}


@dataclass(frozen=True)
class LikelihoodFit:
    """What `fit_likelihood` found.

    Attributes:
        parameters, standard_errors: by name, in the shapes of the start. The errors are those of
            the Hessian, and infinite for a parameter that the data leave open.
        covariance: ``(p, p)``, of the parameters flattened in that order.
        model: as built of the parameters.
        log_likelihood: of all the data, under that model.
        converged: whether that is a local maximum.
    """

    parameters: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    covariance: Tensor
    model: Any
    log_likelihood: float
    converged: bool


@untraceable
def fit_likelihood(
    build: Callable[..., Any],
    start: Mapping[str, Any],
    y: Any,
    lengths: Any = None,
    *,
    filter: Callable[..., Any] | None = None,
) -> LikelihoodFit:
    """The parameters of which ``build`` makes the likeliest model. Warns if it finds no maximum.

    Args:
        build: takes the parameters by name, as float64 tensors, and makes a model with torch's
            operations. Values at which the model is refused, or its filter fails, are avoided.
        start: a number or an array for each parameter.
        filter: called with the model, ``y`` and ``lengths``, for its ``log_likelihood``. By default
            the Kalman, the extended or the GPB2 filter, as suits the model.

    Other arguments as for `kalman_filter`.
    """
    require(isinstance(start, Mapping) and len(start) > 0, "start", "parameters by name", start)
    first = {name: as_tensor(name, value).detach().double() for name, value in start.items()}
    x, y = torch.cat([each.flatten() for each in first.values()]), as_tensor("y", y).double()

    def named(vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([each.numel() for each in first.values()])
        return {name: part.view_as(first[name]) for name, part in zip(first, parts, strict=True)}

    @torch.enable_grad()
    def by_gradient(x: np.ndarray, spread: np.ndarray) -> Point:
        leaves = {name: part.requires_grad_() for name, part in named(torch.tensor(x)).items()}
        loss = -run(build(**leaves), y, lengths).log_likelihood.sum()
        slopes = torch.autograd.grad(loss.requires_grad_(), [*leaves.values()], allow_unused=True)
        for name, slope in zip(leaves, slopes, strict=True):
            if slope is None:
                raise InputError(f"{name}: has no gradient; use it in build, by torch's operations")
        return Point(x, loss.item(), torch.cat([slope.flatten() for slope in slopes]).numpy())

    def by_scoring(x: np.ndarray, spread: np.ndarray) -> Point:
        points = torch.from_numpy(np.vstack([x, x + np.diag(sizes := 1e-5 * spread)]))
        return Point(x, *_score([build(**named(point)) for point in points], frames, sizes))

    def evaluate(x: np.ndarray, spread: np.ndarray) -> Point | None:
        with suppress(InputError, NumericalError, torch.linalg.LinAlgError):
            point = method(x, spread)
            return point if np.isfinite(point.loss + point.gradient.sum()) else None
        return None

    model = build(**first)
    if filter is None:
        expect_model("build", model, *_FILTERS)
    run, method = filter or _FILTERS[type(model)], by_gradient
    if run is kalman_filter:
        frames = Frames.read(y, lengths, model.H.shape[-2])
        plain = all(getattr(model, name).ndim == len(own) for name, own in SHAPES.items())
        # Scoring takes a filter for each parameter, so it pays only for a small problem.
        if plain and len(frames.values) == 1 and len(x) < 16 and model.H.shape[-2] <= 8:
            method = by_scoring
    point, hessian, converged = minimise(evaluate, method(x.numpy(), scale_of(x.numpy())))
    if not converged:
        warnings.warn("fit_likelihood found no maximum: try another start", stacklevel=3)
    parameters, covariance = named(torch.tensor(point.x)), torch.from_numpy(_inverse(hessian))
    errors = named(covariance.diagonal().sqrt())
    return LikelihoodFit(
        parameters, errors, covariance, build(**parameters), -point.loss, converged
    )


@torch.no_grad()
def _score(
    models: list[LinearGaussian], frames: Frames, sizes: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The first model's loss, gradient and information, from others that differ by ``sizes (p,)``.

    They fill the SIMD lanes that one sequence leaves idle, which costs less than a backward pass.
    With innovations ``e`` of covariance ``S``::

        information[i, j] = sum_t de_i' S^-1 de_j + tr(S^-1 dS_i S^-1 dS_j) / 2
    """
    batch = LinearGaussian(**{k: torch.stack([getattr(m, k) for m in models]) for k in SHAPES})
    y = frames.values[:, : int(frames.lengths)].expand(len(models), -1, -1)
    posterior = kalman_filter(batch, y, full_covs=False, innovations=True)
    losses, e, S = (
        getattr(posterior, name).numpy(force=True)
        for name in ("log_likelihood", "innovations", "innovation_covs")
    )
    seen = ~np.isnan(e[0])
    S = np.where(seen[:, :, None] & seen[:, None], S, np.eye(e.shape[2]))
    W = np.linalg.inv(np.linalg.cholesky(S[0]))
    parts = W @ np.where(seen, e[1:] - e[0], 0)[..., None], W @ (S[1:] - S[0]) @ W.mT / 2**0.5
    rows = np.concatenate(parts, 3).reshape(len(sizes), -1) / sizes[:, None]
    return -float(losses[0]), (losses[0] - losses[1:]) / sizes, rows @ rows.T


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """The covariance, with infinite variances wherever the likelihood does not fall off."""
    scale = 1 / np.sqrt(np.maximum(abs(np.diag(hessian)), 1e-300))
    values, axes = np.linalg.eigh(hessian * scale * scale[:, None])
    flat = values < 1e-4
    covariance = axes / np.where(flat, np.inf, values) @ axes.T * scale * scale[:, None]
    return covariance + np.diag(np.where(np.square(axes) @ flat > 1e-2, np.inf, 0))
