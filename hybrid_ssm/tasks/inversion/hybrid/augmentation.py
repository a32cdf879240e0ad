"""Random crops of utterances, altered at random, and dropout to go with them.

Every crop has its own generator, seeded by its utterance's name, so that what a network sees does
not depend on how the batch is shared among processes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import require


@dataclass(frozen=True)
class Augmentation:
    """How training alters its data. The noises are in standard deviations of a feature.

    Args:
        crop: the length of a crop, in seconds.
        tempo: a crop is played faster or slower by a factor of up to ``exp(tempo)``.
        channel: the size of an offset on all frames of a crop, as another microphone gives.
        noise: the size of the noise on each frame's cepstra.
        dropout: the share of hidden units that are dropped.
        ssl_dropout: the share of self-supervised features that are dropped.
        stretch: the usual share by which a crop's spectrum is raised or lowered.
    """

    crop: float = 3.0
    tempo: float = 0.2
    channel: float = 0.05
    noise: float = 0.2
    dropout: float = 0.05
    ssl_dropout: float = 0.2
    stretch: float = 0.03

    def __post_init__(self) -> None:
        require(0 < self.crop < math.inf, "crop", "a time above 0", self.crop)
        for name in ("tempo", "channel", "noise", "dropout", "ssl_dropout", "stretch"):
            value = getattr(self, name)
            require(0 <= value < 1, name, "0 or more, and less than 1", value)


class Crops(NamedTuple):
    """``features (N, T, D)`` padded with 0, ``positions (N, T, C)`` with NaN, ``lengths (N,)``."""

    features: Tensor
    positions: Tensor
    lengths: Tensor
    generators: list[np.random.Generator]

    def drop(self, units: Tensor, share: float) -> Tensor:
        """Dropout on ``(N, T, width)``. Raw random bytes are far cheaper than torch's Bernoulli."""
        cut, (count, frames, width) = int(256 * share), units.shape
        draws = np.zeros((count, frames * width), np.uint8)
        for row, generator, length in zip(draws, self.generators, self.lengths, strict=True):
            # The number of draws must not depend on the padding, which other crops decide.
            size = (frames - self.features.shape[1] + int(length)) * width
            row[:size] = generator.bit_generator.random_raw(size // 8 + 1).view(np.uint8)[:size]
        mask = (draws >= cut) * np.float32(256 / (256 - cut))
        return units * torch.from_numpy(mask).to(units).view_as(units)


def draw_crops(
    utterances: dict[str, tuple[Tensor, Tensor]],
    seed: list[int],
    how: Augmentation,
    front_end: MFCC,
    spread: Tensor,
) -> Crops:
    """About as many frames as the ``utterances`` have: features ``(T, D)``, positions ``(T, C)``.

    The first features are those of ``front_end``, divided by their ``spread``. Any others are
    self-supervised.
    """
    frames, cepstra = max(1, round(how.crop / front_end.shift)), front_end.size
    features, positions, generators = [], [], []
    for name, (x, y) in utterances.items():
        for index in range(max(1, round(len(x) / frames))):
            random = np.random.default_rng([*seed, seed_of(name), index])
            places = _places(len(x), frames, how.tempo, random)
            crop = _interpolate(x, places)
            if how.stretch:
                stretch = spread.new_tensor(front_end.stretch(random.normal(0, how.stretch)))
                crop[:, :cepstra] @= (stretch * spread / spread[:, None]).T.to(x)
            crop += x.new_tensor(random.normal(0, how.channel, x.shape[1]))
            crop[:, :cepstra] += x.new_tensor(random.normal(0, how.noise, (len(crop), cepstra)))
            features.append(crop)
            positions.append(_interpolate(y, places))
            generators.append(random)
    crops = Crops(
        pad_sequence(features, batch_first=True),
        pad_sequence(positions, batch_first=True, padding_value=math.nan),
        torch.tensor([len(crop) for crop in features], device=features[0].device),
        generators,
    )
    crops.features[..., cepstra:] = crops.drop(crops.features[..., cepstra:], how.ssl_dropout)
    return crops


def _places(length: int, frames: int, tempo: float, random: np.random.Generator) -> np.ndarray:
    """Up to ``frames`` evenly spaced places between 0 and ``length - 1``."""
    step = math.exp(random.uniform(-tempo, tempo))
    frames = min(frames, int((length - 1) / step) + 1)
    room = max(0, length - 1 - step * (frames - 1))
    # Reaching past the ends gives an utterance's first and last frames their share of crops.
    start = np.clip(random.uniform(-frames / 10, room + frames / 10), 0, room)
    return (start + step * np.arange(frames)).clip(0, length - 1)


def _interpolate(values: Tensor, places: np.ndarray) -> Tensor:
    before, after = (torch.from_numpy(f(places).astype(int)) for f in (np.floor, np.ceil))
    return values[before].lerp_(values[after], values.new_tensor(places % 1)[:, None])
