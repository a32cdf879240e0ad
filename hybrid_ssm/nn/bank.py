"""Parameters that are set in closed form, kept as float64 buffers."""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.gaussian import Affine


class AffineBank(nn.Module):
    """``K`` affine maps with Gaussian noise. Calling it gives them as one `Affine`."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor

    def __init__(self, K: int, outputs: int, inputs: int) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.zeros(K, outputs, inputs, dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(K, outputs, dtype=torch.float64))
        self.register_buffer("noise", torch.eye(outputs, dtype=torch.float64).repeat(K, 1, 1))

    def forward(self) -> Affine:
        """The maps, with the leading dimension ``(K,)``."""
        return Affine(self.matrix, self.offset, self.noise)

    def assign(self, maps: Affine) -> None:
        """Take new values."""
        for buffer, value in zip(self(), maps, strict=True):
            buffer.copy_(value)


class Standardiser(nn.Module):
    """Gives each of ``size`` channels zero mean and unit variance."""

    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("std", torch.ones(size, dtype=torch.float64))

    def fit(self, values: Tensor) -> None:
        """Measure ``values (N, size)``, NaN aside. A constant channel gets a tiny scale."""
        self.mean.copy_(values.nanmean(0))
        std = (values - self.mean).square().nanmean(0).sqrt()
        self.std.copy_(std.clamp(min=1e-6 * float(std.nan_to_num().max()) or 1))

    def forward(self, values: Tensor) -> Tensor:
        """Standardise ``(..., size)``."""
        return (values - self.mean) / self.std

    def restore(self, values: Tensor) -> Tensor:
        """Bring ``(..., size)`` back to the data's units."""
        return values * self.std + self.mean
