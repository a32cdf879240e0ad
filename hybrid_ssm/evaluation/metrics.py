"""Metrics that add up over batches and processes."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor
from torchmetrics import Metric

_POOLED_FRAMES = 2000  # the weight of all channels together in the calibration of one


class TrajectoryError(Metric):
    """RMSE, normalised RMSE and correlation: over all frames of each channel, then averaged.

    The normalised RMSE is in units of the true trajectory's standard deviation. A channel without
    true values has no scores, and one that never moves has only an RMSE.
    """

    sums: Tensor

    def __init__(self, channels: list[str]) -> None:
        super().__init__()
        self.channels = channels
        self.add_state("sums", torch.zeros(7, len(channels), dtype=torch.float64), "sum")

    def update(self, estimate: Tensor, truth: Tensor) -> None:
        """Add frames ``(N, channels)``. NaN in ``truth`` is skipped."""
        seen = ~truth.isnan()
        a, b = (torch.where(seen, values, 0).double() for values in (estimate, truth))
        self.sums += torch.stack([seen, a, b, a * a, b * b, a * b, (a - b).square()]).sum(1)

    def compute(self) -> dict[str, Tensor]:
        a, b, aa, bb, ab, squared_error = self.sums[1:] / self.sums[0]
        spread = torch.where(bb - b * b > 1e-12 * bb, bb - b * b, torch.nan).sqrt()
        scores = {
            "rmse": squared_error.sqrt(),
            "nrmse": squared_error.sqrt() / spread,
            "correlation": (ab - a * b) / (spread * (aa - a * a).clamp(min=1e-12).sqrt()),
        }
        result = {name: values.nanmean() for name, values in scores.items()}
        for name, values in scores.items():
            result |= {f"{name}/{c}": v for c, v in zip(self.channels, values, strict=True)}
        return {name: value for name, value in result.items() if not value.isnan()}


class StandardErrors(Metric):
    """For each channel, a histogram of the errors in predicted standard deviations."""

    counts: Tensor
    # Bins 1% wide, which keep the memory fixed and the coverage exact to a few parts in 10,000.
    log_edges = np.linspace(-7, 7, 1401)

    def __init__(self, channels: int) -> None:
        super().__init__()
        shape = channels, len(self.log_edges) - 1
        self.add_state("counts", torch.zeros(shape, dtype=torch.float64), "sum")

    def update(self, errors: Tensor) -> None:
        """Add frames ``(N, channels)``. NaN is skipped."""
        edges = errors.new_tensor(self.log_edges[1:-1])
        bins = torch.bucketize(errors.T.abs().log().contiguous(), edges)
        self.counts.scatter_add_(1, bins, (~errors.T.isnan()).double())

    def compute(self) -> Tensor:
        return self.counts.clone()


class Reliability:
    """What the ``counts (channels, bins)`` of `StandardErrors` say of the intervals."""

    def __init__(self, counts: Tensor) -> None:
        self.within = np.pad(counts.numpy(force=True).cumsum(1), ((0, 0), (1, 0)))
        self.totals = self.within[:, -1]

    def covered(self, level: float, scales: np.ndarray) -> np.ndarray:
        """How many values ``(channels,)`` the intervals hold, once widened by ``scales``."""
        widths = np.log(ndtri(0.5 + level / 2) * scales)
        pairs = zip(widths, self.within, strict=True)
        return np.array([np.interp(width, StandardErrors.log_edges, row) for width, row in pairs])

    def coverage(self, level: float, scales: np.ndarray) -> float:
        """The share of all values that those intervals hold."""
        return float(self.covered(level, scales).sum() / self.totals.sum())

    def scales(self, level: float) -> np.ndarray:
        """The factors ``(channels,)`` on the standard deviations that make ``level`` hold.

        Errors are correlated over many frames, so a channel's own factor counts only as far as
        there are data for it, and the factor of all channels together fills in.
        """
        own = [np.interp(level * row[-1], row, StandardErrors.log_edges) for row in self.within]
        pooled = np.interp(level * self.totals.sum(), self.within.sum(0), StandardErrors.log_edges)
        trust = self.totals / (self.totals + _POOLED_FRAMES)
        return np.exp(trust * own + (1 - trust) * pooled) / ndtri(0.5 + level / 2)
