"""Small networks over frames: convolutions with a look-ahead of one's choice, and LSTMs."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

# Applied wherever training may drop units; the caller owns the randomness.
Dropout = Callable[[Tensor], Tensor]

_BLOCKS = 20  # within the reach of a slow context


def keep_all(units: Tensor) -> Tensor:
    """No dropout."""
    return units


class SlowContext(nn.Module):
    """Adds to each frame's units a linear map of their mean over the surrounding seconds.

    That mean tells of what outlasts a gesture: the manner of speaking, the noise and the room.
    Its weights fall linearly, to 0 at ``reach`` frames.
    """

    def __init__(self, width: int, reach: int) -> None:
        super().__init__()
        self.norm, self.linear = nn.LayerNorm(width), nn.Linear(width, width)
        self.reach = reach

    def forward(self, hidden: Tensor, valid: Tensor) -> Tensor:
        """``hidden (B, T, width)``, of which the frames that are ``valid (B, T)`` count."""
        frames = hidden.shape[1]
        weights = valid[..., None].to(hidden.dtype)
        sums = torch.cat([self.norm(hidden) * weights, weights], -1)
        # The mean changes slowly, so it is taken between blocks of frames, and interpolated.
        block = max(1, self.reach // _BLOCKS)
        sums = pad(sums, (0, 0, 0, -frames % block + block)).unflatten(1, (-1, block)).sum(2)
        places = torch.arange(sums.shape[1], device=sums.device, dtype=sums.dtype)
        # Knot k lies at the start of block k, which is half a block before that block's centre.
        distances = (places[:, None] - places - 0.5).abs() * block
        sums = (1 - distances / self.reach).clamp(min=0) @ sums
        knots = self.linear(sums[..., :-1] / sums[..., -1:].clamp(min=1e-3))[:, :, None]
        shares = (torch.arange(block).to(knots)[:, None] + 0.5) / block
        return hidden + torch.lerp(knots[:, :-1], knots[:, 1:], shares).flatten(1, 2)[:, :frames]


class ConvEncoder(nn.Module):
    """Residual convolutions with three taps each.

    Without a ``context``, an output depends on ``behind`` earlier and ``ahead`` later frames alone.

    Args:
        inputs: the size of a frame.
        width: the units in a layer.
        dilations: the distance between the taps, for each layer.
        look_ahead: the most later frames to use; by default as many as earlier ones.
        context: the reach in frames of a `SlowContext` after the first layer; 0 has none.
    """

    def __init__(
        self,
        inputs: int,
        width: int,
        dilations: Sequence[int],
        look_ahead: int | None = None,
        context: int = 0,
    ) -> None:
        super().__init__()
        self.entry = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in dilations)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in dilations)
        self.exit = nn.LayerNorm(width)
        self.slow = SlowContext(width, context) if context else None
        # Each layer's taps are centred while the look-ahead allows, and else end at the present.
        self.taps, self.ahead = [], 0
        for dilation in dilations:
            centred = look_ahead is None or self.ahead + dilation <= look_ahead
            self.taps.append((dilation, dilation if centred else 2 * dilation))
            self.ahead += dilation * centred
        self.behind = 2 * sum(dilations) - self.ahead

    def forward(
        self, frames: Tensor, dropout: Dropout = keep_all, valid: Tensor | None = None
    ) -> Tensor:
        """From ``(B, behind + T + ahead, inputs)`` to ``(B, T, width)``.

        A context needs to know which of the ``(B, T)`` frames are ``valid``.
        """
        hidden = self.entry(frames)
        for layer, norm, (step, present) in zip(self.layers, self.norms, self.taps, strict=True):
            normal, count = norm(hidden), hidden.shape[1] - 2 * step
            # At these sizes one matrix product is faster than conv1d, above all backwards.
            taps = torch.cat([normal.narrow(1, tap * step, count) for tap in range(3)], -1)
            hidden = hidden.narrow(1, present, count) + dropout(layer(taps).relu())
            if self.slow and layer is self.layers[0]:
                assert valid is not None
                hidden = self.slow(hidden, pad(valid, (self.behind - step, self.ahead - step)))
        return self.exit(hidden)


class RecurrentEncoder(nn.Module):
    """A dense layer, any slow context, and two bidirectional LSTM layers.

    It is made and called as a `ConvEncoder` is, but needs no margins.
    """

    behind = ahead = 0

    def __init__(self, inputs: int, width: int, context: int = 0) -> None:
        super().__init__()
        self.entry = nn.Linear(inputs, width)
        self.slow = SlowContext(width, context) if context else None
        self.onward, self.backward = (
            nn.ModuleList(nn.LSTM(width, size, batch_first=True) for _ in range(2))
            for size in (width - width // 2, width // 2)
        )

    def forward(
        self, frames: Tensor, dropout: Dropout = keep_all, valid: Tensor | None = None
    ) -> Tensor:
        """From ``(B, T, D)`` to ``(B, T, width)``. Only the ``valid (B, T)`` frames count."""
        assert valid is not None
        hidden = gelu(self.entry(frames))
        hidden = self.slow(hidden, valid) if self.slow else hidden
        # Each sequence is reversed within its own length. Packing would be several times slower.
        B, T = valid.shape
        times, starts = torch.arange(T).to(valid.device), T * torch.arange(B).to(valid.device)
        order = (starts[:, None] + (valid.sum(1, keepdim=True) - 1 - times) % T).flatten()

        def reverse(units: Tensor) -> Tensor:
            return units.flatten(0, 1).index_select(0, order).view(B, T, -1)

        for onward, backward in zip(self.onward, self.backward, strict=True):
            hidden = dropout(hidden)
            hidden = torch.cat([onward(hidden)[0], reverse(backward(reverse(hidden))[0])], -1)
        return dropout(hidden)


Encoder = ConvEncoder | RecurrentEncoder
