"""The extended filter's means, found for many frames at once: where the iterated smoother starts.

From a constant path, Gauss-Newton would stop in a local minimum. So the linear filter is run again
and again, each time linearised where its last means say that the extended filter would be. The
extended filter is the only fixed point, and a filter that soon forgets reaches it in a few passes,
however long the sequence. Where the passes stall, as in tracking a phase, they go on in a window
that starts at the first frame still moving, and that grows while they do well.
"""

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.gaussian import Gaussian, diagonal
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.nonlinear.paths import Problem
from hybrid_ssm.inference.unimodal.recursion import Options

_PATIENCE = 3  # passes that may fail to settle a tenth of the frames still moving


@torch.no_grad()
def first_path(problem: Problem, gate: float | None) -> Tensor:
    """``(B, T, n)``, to within the filter's own standard deviations."""
    T, options = problem.y.shape[1], Options(False, diagnostics=Diagnostics(gate=gate))
    if problem.y.is_meta:
        return torch.empty_like(problem.f.offset)
    parts, belief, done, width = [], problem.prior, 0, T
    while done < T:
        try:
            means, covs = _settle(problem.window(done, done + width, belief), options, done > 0)
        except NumericalError:
            if width == 1:
                # The smoother's own pass then names the frame.
                parts.append(belief.mean[:, None].expand(-1, T - done, -1))
                break
            width //= 2
            continue
        parts.append(means)
        belief = Gaussian(means[:, -1], covs[:, -1])
        done, width = done + means.shape[1], 2 * means.shape[1]
    return problem.filled(torch.cat(parts, 1))


def _settle(window: Problem, options: Options, continued: bool) -> Gaussian:
    """The beliefs about as many of a window's first frames as settle: one at least."""
    path = window.prior.mean[:, None].expand_as(window.f.offset)
    fewest, stalls = torch.inf, 0
    while stalls < _PATIENCE:
        posterior = window.solve(path, options, predicted=True)
        means, variances = window.filled(posterior.means), diagonal(posterior.covs)
        moving = ((means - path).square() > variances + (1e-12 * means).square()).any(-1)
        moving, path = moving & window.frames.valid, means
        count = int(native.unwrapped(moving).sum())
        stalls, fewest = stalls + (count > 0.9 * fewest), min(count, fewest)
        if not count:
            break
    first = int(continued)
    settled = (moving.any(0).cumsum(0) == 0).sum()
    end = max(first + 1, int(native.unwrapped(settled).min()))
    return Gaussian(path[:, first:end], posterior.covs[:, first:end])
