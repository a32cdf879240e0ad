"""The iterated extended smoother: Gauss-Newton on the whole path (Bell 1994).

Each pass linearises ``f`` and ``h`` at every frame in one call, and runs the linear smoother. A
line search (Särkkä and Svensson 2020) keeps each step from raising the path's cost::

    |x[0] - m0|^2 / P0  +  sum |x[t] - f(x[t-1]) - u|^2 / Q  +  sum |y[t] - h(x[t]) - d|^2 / R
"""

from functools import cached_property

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import Gaussian, cholesky, diagonal, eye_like, occurs
from hybrid_ssm.inference.linear.kalman import linear_pass
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.maps import Map, first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import Options

_STARTING_PASSES = 30  # at most
_HALVINGS = 10  # of a step, before it is given up


def iterate(
    model: NonlinearGaussian,
    frames: Frames,
    iterations: int,
    options: Options,
    backend: native.Backend,
) -> Posterior:
    """The last pass's posterior, with the path that the line search accepted as its means."""
    problem = Problem(model, frames.widened(), backend)
    path = problem.start()
    lean = options._replace(full_covs=False, lag_one=False)
    for remaining in reversed(range(iterations)):
        posterior = problem.solve(path, lean if remaining else options)
        step = problem.filled(posterior.means) - path
        path = path + problem.step_sizes(path, step, vars(posterior).get("rejected")) * step
    posterior.means = frames.trim(path)
    return posterior.to(frames.values.dtype)


class Problem:
    """A model and its data. A path is ``(B, T, n)``, with usable states in the padding too."""

    def __init__(self, model: NonlinearGaussian, frames: Frames, backend: native.Backend) -> None:
        self.frames, self.backend, self.y = frames, backend, frames.padded()
        self.prior = model.prior(frames)
        self.f, self.h = model.dynamics(frames), model.observation(frames)

    def filled(self, means: Tensor) -> Tensor:
        """A posterior's means as a path."""
        return means.where(self.frames.valid[..., None], means[:, :1])

    def solve(self, path: Tensor, options: Options) -> Posterior:
        """Filter or smooth the model, linearised along a path."""
        F, u, Q = self._linearised(self.f, _earlier(path))
        H, d, R = self._linearised(self.h, path)
        linear = LinearGaussian(F, Q, H, R, *self.prior, u, d)
        return linear_pass(linear, self.frames, options, self.backend)

    @torch.no_grad()
    def start(self) -> Tensor:
        """A first path, from the linear filter, linearised again and again along its own means.

        Gauss-Newton from a constant path would stop in a local minimum. A filter is causal, so
        each pass is right for more frames than the last, and it soon forgets a wrong stretch.
        """
        path = self.prior.mean[:, None].expand_as(self.f.offset)
        moving = torch.ones_like(self.frames.valid[:, :1, None])
        for _ in range(_STARTING_PASSES):
            posterior = self.solve(path, Options(smoothed=False, full_covs=False))
            means = self.filled(posterior.means)
            far = (means - path).square() > posterior.variances + (1e-12 * means).square()
            path = means.where(moving & self._usable(means), path)
            moving &= (far & self.frames.valid[..., None]).any((1, 2), keepdim=True)
            if not occurs(moving):
                break
        return path

    @torch.no_grad()
    def step_sizes(self, path: Tensor, step: Tensor, rejected: Tensor | None) -> Tensor:
        """``(B, 1, 1)``: the largest of 1, 1/2, 1/4, ... that does not raise the cost, or 0."""
        counted = self.frames.valid if rejected is None else ~rejected
        # At the minimum, rounding must not decide.
        ceiling = self.cost(path, counted) * (1 + 1e-9) + 1e-3
        sizes = torch.ones_like(path[:, :1, :1])
        for _ in range(_HALVINGS + 1):
            worse = ~(self.cost(path + sizes * step, counted) <= ceiling)[:, None, None]
            if not occurs(worse):
                break
            sizes = sizes.where(~worse, sizes / 2)
        return sizes.masked_fill(worse, 0)

    def cost(self, path: Tensor, counted: Tensor) -> Tensor:
        """``(B,)``, with the observations of the frames that are ``counted (B, T)``."""
        first = path[:, :1] - self.prior.mean[:, None]
        pushes = path - self.f(_earlier(path)) - self.f.offset
        errors = self.h.difference(self.y, self.h(path) + self.h.offset).where(~self.y.isnan(), 0)
        start, dynamics, observation = (
            torch.einsum("...ij,...j->...i", whitener, residual).square().sum(-1)
            for whitener, residual in zip(self._whiteners, (first, pushes, errors), strict=True)
        )
        dynamics = dynamics.where(self.frames.valid, 0)[:, 1:]
        return start[:, 0] + dynamics.sum(1) + observation.where(counted, 0).sum(1)

    @cached_property
    def _whiteners(self) -> list[Tensor]:
        R, seen = distinct(self.h.noise), ~self.y.isnan()
        if not self.frames.complete:
            R = R.where(seen[..., :, None] & seen[..., None, :], eye_like(R))
        return [_whitener(C) for C in (self.prior.cov[:, None], distinct(self.f.noise), R)]

    def _linearised(self, part: Map, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        affine = part.approximate(Gaussian(x, x.new_zeros(())), first_order)
        if occurs(bad := self.frames.valid & ~affine.offset.isfinite().all(-1)):
            sequence, frame = bad.nonzero()[0].tolist()
            where = f"sequence {sequence}, frame {frame}"
            raise NumericalError(f"{where}: {part.name} or its Jacobian is not finite")
        matrix, offset, _ = part.facing(affine, x, self.y)
        return distinct(matrix), distinct(offset), distinct(part.noise)

    def _usable(self, path: Tensor) -> Tensor:
        """``(B, T, 1)``: where a path lies in the domain of both functions."""
        values = (part(path) for part in (self.f, self.h) if callable(part.function))
        return torch.cat([path, *values], -1).isfinite().all(-1, keepdim=True)


def _earlier(path: Tensor) -> Tensor:
    """The state before each frame. The first frame has no step into it, so any state will do."""
    return torch.cat([path[:, :1], path[:, :-1]], 1)


def _whitener(C: Tensor) -> Tensor:
    """``L^-1`` for ``C = L L'``. A direction without noise is a constraint, and weighs heavily."""
    variances = diagonal(C)
    largest = variances.amax(-1, keepdim=True)
    scale = variances.where(variances > 0, largest.where(largest > 0, 1))
    L, singular = cholesky(C)
    if occurs(singular):
        L = cholesky(C + (1e-6 * scale * singular[..., None]).diag_embed())[0]
    return torch.linalg.solve_triangular(L, eye_like(L), upper=False)
