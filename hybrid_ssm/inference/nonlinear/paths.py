"""A nonlinear model, linearised along a whole path of states in one call of each function."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import Affine, Gaussian, matvec, occurs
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

    def solve(self, path: Tensor, options: Options, predicted: bool = False) -> Posterior:
        """Filter or smooth the model, linearised along a path.

        If ``predicted``, ``h`` is linearised at each state's prediction from the one before.
        """
        before = earlier(path)
        F, u, Q = self._linearised(self.f, before)
        if predicted:
            path = torch.cat([self.prior.mean[:, None], (matvec(F, before) + u)[:, 1:]], 1)
        H, d, R = self._linearised(self.h, path)
        linear = LinearGaussian(F, Q, H, R, *self.prior, u, d)
        return linear_pass(linear, self.frames, options, self.backend)

    def window(self, start: int, end: int, belief: Gaussian) -> "Problem":
        """The frames from ``start`` to ``end``, given the ``belief`` about the one before.

        If there is such a frame, it leads the window, with that belief as its prior and no ``y``.
        """
        first = max(start - 1, 0)
        index = slice(None), slice(first, end)
        y = self.y[index].clone()
        y[:, : start - first] = torch.nan
        frames = Frames.read(y, (self.frames.lengths - first).clamp(1, y.shape[1]))
        f, h = self.f.select(*index), self.h.select(*index)
        return replace(self, frames=frames, y=y, prior=belief, f=f, h=h)

    def _linearised(self, part: Map, x: Tensor) -> Affine:
        affine = part.approximate(Gaussian(x, x.new_zeros(())), first_order)
        if occurs(bad := self.frames.valid & ~affine.offset.isfinite().all(-1)):
            sequence, frame = bad.nonzero()[0].tolist()
            where = f"sequence {sequence}, frame {frame}"
            raise NumericalError(f"{where}: {part.name} or its Jacobian is not finite")
        matrix, offset, _ = part.facing(affine, x, self.y)
        return Affine(distinct(matrix), distinct(offset), distinct(part.noise))


def earlier(path: Tensor) -> Tensor:
    """The state before each frame. The first frame has no step into it, so any state will do."""
    return torch.cat([path[:, :1], path[:, :-1]], 1)
