"""The iterated extended smoother: Gauss-Newton on the whole path (Bell 1994).

Each pass linearises ``f`` and ``h`` at every frame in one call, and runs the linear smoother. A
line search (Särkkä and Svensson 2020) keeps each step from raising the path's cost::

    |x[0] - m0|^2 / P0  +  sum |x[t] - f(x[t-1]) - u|^2 / Q  +  sum |y[t] - h(x[t]) - d|^2 / R
"""

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import cholesky, diagonal, eye_like, occurs
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.maps import wrap
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.passes import run
from hybrid_ssm.inference.nonlinear.paths import Problem, earlier
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import eager, refuse_export
from hybrid_ssm.inference.unimodal.recursion import Options

_HALVINGS = 10  # of a step, before it is given up


@eager
def iterate(
    model: NonlinearGaussian,
    frames: Frames,
    iterations: int,
    options: Options,
    backend: native.Backend,
) -> Posterior:
    """The last pass's posterior, with the path that the line search accepted as its means.

    It starts from the plain extended smoother's path. Gradients flow through every iteration, but
    not into that start, of which each iteration forgets more.
    """
    refuse_export("a smoother with iterations")
    job, lean = Job(model, frames.widened()), options._replace(full_covs=False, lag_one=False)
    with torch.no_grad():
        # Only that start needs a loop over frames, so any function has the native back end.
        start = run(job, lean, "torch" if backend == "torch" else None)
    maps = model.dynamics(frames), model.observation(frames)
    problem = Problem(job.frames, frames.padded(), model.prior(frames), *maps, backend)
    path = problem.filled(start.means)
    for remaining in reversed(range(iterations)):
        posterior = problem.solve(path, lean if remaining else options)
        path = LineSearch(problem, path).toward(path, posterior)
    posterior.means = frames.trim(path)
    return job.finished(posterior).to(frames.values.dtype)


class LineSearch:
    """Finds how much of a step each sequence can take. Noise is as it is along the ``path``."""

    @torch.no_grad()
    def __init__(self, problem: Problem, path: Tensor) -> None:
        f, h, seen = problem.f, problem.h, ~problem.y.isnan()
        Q, R = (
            distinct(part.noise) + part.variance_at(wrap(x, f.state_angles))
            for part, x in ((f, earlier(path)), (h, path))
        )
        if not problem.frames.complete:
            R = R.where(seen[..., :, None] & seen[..., None, :], eye_like(R))
        covariances = problem.prior.cov[:, None], Q, R
        self.problem, self.seen, self.whiteners = problem, seen, [*map(_whitener, covariances)]

    def toward(self, path: Tensor, posterior: Posterior) -> Tensor:
        """The path, moved toward the posterior's means."""
        step = self.problem.filled(posterior.means) - path
        return path + self.sizes(path, step, vars(posterior).get("rejected")) * step

    @torch.no_grad()
    def sizes(self, path: Tensor, step: Tensor, rejected: Tensor | None) -> Tensor:
        """``(B, 1, 1)``: the largest of 1, 1/2, 1/4, ... that does not raise the cost, or 0."""
        counted = self.problem.frames.valid if rejected is None else ~rejected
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
        p = self.problem
        residuals = (
            path[:, :1] - p.prior.mean[:, None],
            p.f.difference(path, p.f.mean_at(earlier(path))),
            p.h.difference(p.y, p.h.mean_at(path)).where(self.seen, 0),
        )
        prior, dynamics, observation = (
            torch.einsum("...ij,...j->...i", whitener, residual).square().sum(-1)
            for whitener, residual in zip(self.whiteners, residuals, strict=True)
        )
        dynamics = dynamics.where(p.frames.valid, 0)[:, 1:]
        return prior[:, 0] + dynamics.sum(1) + observation.where(counted, 0).sum(1)


def _whitener(C: Tensor) -> Tensor:
    """``L^-1`` for ``C = L L'``. A direction without noise is a constraint, and weighs heavily."""
    variances = diagonal(C)
    largest = variances.amax(-1, keepdim=True)
    scale = variances.where(variances > 0, largest.where(largest > 0, 1))
    L, singular = cholesky(C)
    if occurs(singular):
        L = cholesky(C + (1e-6 * scale * singular[..., None]).diag_embed())[0]
    return torch.linalg.solve_triangular(L, eye_like(L), upper=False)
