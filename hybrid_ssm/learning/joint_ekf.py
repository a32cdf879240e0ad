"""The extended Kalman filter over the weights inside a model whose state is hidden.

The joint filter of state and weights splits exactly in two (Friedland 1969): the usual filter with
the weights held, and one over the weights, which sees its innovations. They are joined by the
state's sensitivity ``S = dx/dw``. With the Jacobians ``A, B`` of ``f`` and ``C, D`` of ``h``::

    S <- A S + B        J = C S + D        S <- S - gain J
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.gaussian import Gaussian, eye_like, matvec
from hybrid_ssm.inference.models import expand, expect_model
from hybrid_ssm.inference.nonlinear.extended import extended_filter
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.learning.functions import by_frame, linearise, modules_of
from hybrid_ssm.learning.weight_filter import ROWS, Blocks, WeightFilter
from hybrid_ssm.settings import require


class JointEKF(WeightFilter):
    """Learns the weights of the modules ``f`` and ``h`` from observations alone, in place.

    That is Togneri and Deng's EKFZ or, where ``Q`` and ``P0`` are zero, their EKFP with derivatives
    carried through time. ``Q`` and ``R`` stay as they are given. The attribute ``noise`` is the
    variance of the standardised innovations, which is 1 once the model fits.

    Args:
        model: the system. The weights' names begin with ``f.`` and ``h.``.
        window: the frames between changes of the weights; 1 is the textbook's filter.
        cautious: trust the innovations less while they are larger than the model expects.

    Other arguments as for `ParameterEKF`.
    """

    def __init__(
        self,
        model: NonlinearGaussian,
        blocks: Blocks = "full",
        *,
        prior_variance: float | Mapping[str, float] | None = None,
        memory: float | None = None,
        window: int = 16,
        cautious: bool = True,
    ) -> None:
        expect_model("model", model, NonlinearGaussian)
        require_count("window", window)
        super().__init__(modules_of(model), blocks, prior_variance, memory)
        self.model, self.window, self.cautious = model, window, cautious

    @torch.no_grad()
    def update(self, y: Any, lengths: Any = None, **changes: Any) -> Tensor:
        """Learn from the sequences ``y (B, T, m)`` in turn, and return their innovations.

        ``changes`` replace parts of the model for this batch, such as ``f_inputs`` or ``m0``.
        """
        model, frames = replace(self.model, **changes), Frames.read(y, lengths)
        require(isinstance(model.Q, Tensor), "Q", "a matrix", type(model.Q).__name__)
        given, y = by_frame(model, frames), frames.padded()
        m0, P0 = (expand(frames, name, getattr(model, name)) for name in ("m0", "P0"))
        innovations = torch.full_like(y, torch.nan)
        for b, length in enumerate(frames.lengths.tolist()):
            state, S = Gaussian(m0[b], P0[b]), y.new_zeros(m0.shape[1], len(self.prior))
            for first in range(0, length, self.window):
                # A later window begins at the frame before it, whose observation has been used.
                span, overlap = (
                    slice(max(first - 1, 0), min(first + self.window, length)),
                    first > 0,
                )
                rows, part = (
                    {name: value[b, span] for name, value in given.items()},
                    y[b, span].clone(),
                )
                part[:overlap] = torch.nan
                state, S, errors = self._filter(model, rows, part, state, S)
                innovations[b, first : span.stop] = errors[overlap:]
        return frames.returned(innovations)

    def _filter(
        self,
        model: NonlinearGaussian,
        rows: dict[str, Tensor],
        y: Tensor,
        state: Gaussian,
        S: Tensor,
    ) -> tuple[Gaussian, Tensor, Tensor]:
        """Learn from a window ``y (k, m)``: gives the last state, its ``S`` and the errors."""
        own: dict[str, Any] = {name: value[None] for name, value in rows.items()}
        part = replace(model, m0=state.mean, P0=state.cov, **own)
        posterior = extended_filter(part, y[None], innovations=True).unbatched()
        x, P, errors, seen = posterior.means, posterior.covs, posterior.innovations, ~y.isnan()
        mean, A, B = linearise(model, "f", self.weights, x.roll(1, 0), rows)
        cov = A @ P.roll(1, 0) @ A.mT + rows["Q"]
        mean[0], cov[0] = state
        _, C, D = linearise(model, "h", self.weights, mean, rows)
        C, J = (each.where(seen[..., None], 0) for each in (C, D))
        spread = posterior.innovation_covs.where(seen[:, None] & seen[..., None], eye_like(y))
        whiten = torch.linalg.cholesky(spread).inverse()
        gains = cov @ C.mT @ whiten.mT @ whiten
        for t in range(len(y)):
            S = A[t] @ S + B[t] if t else S
            S = S - gains[t] @ J[t].addmm_(C[t], S)
        white = matvec(whiten, errors.nan_to_num()).where(seen, torch.nan)
        change, noise = (
            torch.zeros_like(self.prior),
            None if self.cautious else torch.ones_like(y[0]),
        )
        step = max(1, ROWS // y.shape[1])
        for slopes, values in zip((whiten @ J).split(step), white.split(step), strict=True):
            change += self._condition(slopes, values - slopes @ change, noise)
        self.weights.add(change)
        return Gaussian(x[-1] + S @ change, P[-1]), S, errors
