"""Metrics that add up over batches and processes. Each computes a dict of scalars."""

import torch
from torch import Tensor
from torchmetrics import Metric


class Averages(Metric):
    """Named sums, each divided by the same count."""

    sums: Tensor
    count: Tensor

    def __init__(self, *names: str) -> None:
        super().__init__()
        self.names = names
        self.add_state("sums", torch.zeros(len(names), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.float64), "sum")

    def update(self, count: Tensor | float, **sums: Tensor | float) -> None:
        self.sums += self.sums.new_tensor([float(sums[name]) for name in self.names])
        self.count += count

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.sums / self.count, strict=True))


class TrajectoryError(Metric):
    """RMSE, normalised RMSE and correlation: over all frames for each channel, then averaged.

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
