"""A small convolutional network over frames, with a look-ahead of one's choice."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

# Applied wherever training may drop units; the caller owns the randomness.
Dropout = Callable[[Tensor], Tensor]


def keep_all(units: Tensor) -> Tensor:
    """No dropout."""
    return units


class ConvEncoder(nn.Module):
    """Residual convolutions with three taps each.

    An output depends on ``behind`` earlier and ``ahead`` later frames, and on nothing else.

    Args:
        inputs: the size of a frame.
        width: the units in a layer.
        dilations: the distance between the taps, for each layer.
        look_ahead: the most later frames to use; by default as many as earlier ones.
    """

    def __init__(
        self, inputs: int, width: int, dilations: Sequence[int], look_ahead: int | None = None
    ) -> None:
        super().__init__()
        self.entry = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in dilations)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in dilations)
        self.exit = nn.LayerNorm(width)
        # Each layer's taps are centred while the look-ahead allows, and else end at the present.
        self.taps, self.ahead = [], 0
        for dilation in dilations:
            centred = look_ahead is None or self.ahead + dilation <= look_ahead
            self.taps.append((dilation, dilation if centred else 2 * dilation))
            self.ahead += dilation * centred
        self.behind = 2 * sum(dilations) - self.ahead

    def forward(self, frames: Tensor, dropout: Dropout = keep_all) -> Tensor:
        """From ``(B, behind + T + ahead, inputs)`` to ``(B, T, width)``."""
        hidden = self.entry(frames)
        for layer, norm, (step, present) in zip(self.layers, self.norms, self.taps, strict=True):
            normal, count = norm(hidden), hidden.shape[1] - 2 * step
            # At these sizes one matrix product is faster than conv1d, above all backwards.
            taps = torch.cat([normal.narrow(1, tap * step, count) for tap in range(3)], -1)
            hidden = hidden.narrow(1, present, count) + dropout(layer(taps).relu())
        return self.exit(hidden)
