"""What a speech coder sends, and the channel that it passes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.pieces import pieces
from hybrid_ssm.settings import require

_MOST_NOISE = 1e6
_NUMBERS = 1 << 22  # that a piece may hold
_CONTEXT = 128  # steps on each side of it


def require_noise(name: str, noise: float) -> None:
    """Refuse what is not a channel's standard deviation."""
    require(0 <= noise <= _MOST_NOISE, name, "a standard deviation from 0 to 1e6", noise)


@dataclass(frozen=True, eq=False)
class Message:
    """Coded speech of ``N`` samples, with the noise that its two channels have added so far.

    Attributes:
        levels: ``(N,)``, the level of each sample's mode.
        excitation: what the second channel carries: DPCM's residual, or CELP's codeword indices.
        side: the gains and the pitch, which arrive intact.
        offset: the mean of the samples.
        peak: their greatest distance from it.
        passes: how often it has been sent `through` the channels.
    """

    levels: Tensor
    excitation: Tensor
    side: dict[str, Tensor]
    offset: float
    peak: float
    channel_noise: float = 0.0
    excitation_noise: float = 0.0
    passes: int = 0

    def through(
        self, channel_noise: float, excitation_noise: float = 0.0, seed: int = 0
    ) -> "Message":
        """The message after white Gaussian noise of these standard deviations has been added.

        The draws depend on ``seed``, and are independent of those of its earlier passes.
        """
        require_noise("channel_noise", channel_noise)
        require_noise("excitation_noise", excitation_noise)
        require(seed >= 0, "seed", "0 or more", seed)
        allowed = len(self.excitation) > 0 or excitation_noise == 0
        require(allowed, "excitation_noise", "0, as a vocoder sends none", excitation_noise)
        first, second = np.random.default_rng(seed).spawn(2 * self.passes + 2)[-2:]
        return replace(
            self,
            levels=_noisy(self.levels, channel_noise, first),
            excitation=_noisy(self.excitation, excitation_noise, second),
            channel_noise=float(np.hypot(self.channel_noise, channel_noise)),
            excitation_noise=float(np.hypot(self.excitation_noise, excitation_noise)),
            passes=self.passes + 1,
        )


def in_pieces(estimate: Callable[[Tensor], Tensor], values: Tensor, width: int) -> Tensor:
    """Apply ``estimate``, ``(T,)`` to ``(T, ...)``, to pieces with context to forget their ends.

    It needs memory for ``width`` numbers at each step.
    """
    cuts = pieces(len(values), max(2 * _CONTEXT, _NUMBERS // width), _CONTEXT)
    return torch.cat([estimate(values[piece.padded])[piece.kept].clone() for piece in cuts])


def _noisy(values: Tensor, noise: float, generator: np.random.Generator) -> Tensor:
    if not noise:
        return values
    return values + torch.from_numpy(generator.normal(0, noise, len(values))).to(values)
