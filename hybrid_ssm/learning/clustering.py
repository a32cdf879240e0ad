"""k-means, to start mixtures and to build codebooks."""

import torch
from torch import Tensor


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    """``(N,)``: which of ``centres (K, D)`` is closest to each of ``points (N, D)``."""
    return torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)


def kmeans(points: Tensor, count: int, seed: int = 0, iterations: int = 20) -> Tensor:
    """Centres ``(count, D)`` for ``points (N, D)``, by Lloyd's algorithm from a k-means++ start.

    With fewer distinct points than centres, some centres repeat and are nobody's nearest.
    """
    draws = torch.rand(count, generator=torch.Generator().manual_seed(seed), dtype=points.dtype)
    centres, distances = points.new_empty(count, points.shape[1]), points.new_ones(len(points))
    for k, draw in enumerate(draws.tolist()):
        mass = distances.cumsum(0)
        centres[k] = points[torch.searchsorted(mass, draw * mass[-1]).clamp(max=len(points) - 1)]
        new = (points - centres[k]).square().sum(1)
        distances = torch.minimum(distances, new) if k else new
    for _ in range(iterations):
        labels = nearest(points, centres)
        sizes = labels.bincount(minlength=count)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, labels, points)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return centres
