"""Which frames of a padded batch belong to its sequences."""

import torch
from torch import Tensor


def valid_frames(lengths: Tensor, frames: int) -> Tensor:
    """``(B, frames)``: true within each of ``lengths (B,)``, and false in the padding."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]
