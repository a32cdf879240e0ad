"""A nonlinear model, linearised along a whole path of states in one call of each function."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import Affine, Gaussian
from hybrid_ssm.inference.linear.kalman import linear_pass
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.nonlinear.maps import Map, first_order
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.recursion import Options


@dataclass(frozen=True)
class Problem:
    """A model and its data. A path is ``(B, T, n)``, with usable states in the padding too."""

    frames: Frames
    y: Tensor  # with NaN in the padding
    prior: Gaussian
    f: Map
    h: Map
    backend: native.Backend

    def filled(self, means: Tensor) -> Tensor:
        """A posterior's means as a path."""
        return means.where(self.frames.valid[..., None], means[:, :1])

    def solve(self, path: Tensor, options: Options) -> Posterior:
        """Filter or smooth the model, linearised along a path."""
        F, u, Q = self._linearised(self.f, earlier(path))
        H, d, R = self._linearised(self.h, path)
        linear = LinearGaussian(F, Q, H, R, *self.prior, u, d)
        return linear_pass(linear, self.frames, options, self.backend)

    def _linearised(self, part: Map, x: Tensor) -> Affine:
        affine = part.approximate(Gaussian(x, x.new_zeros(())), first_order, self.y)
        part.require_sound(affine, self.frames.valid)
        return Affine(*map(distinct, affine))


def earlier(path: Tensor) -> Tensor:
    """The state before each frame. The first frame has no step into it, so any state will do."""
    return torch.cat([path[:, :1], path[:, :-1]], 1)
