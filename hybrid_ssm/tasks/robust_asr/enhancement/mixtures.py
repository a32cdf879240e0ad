"""Noisy speech of other voices, made up from the clean speech that training has.

All of it is done on log powers ``(..., 24)``: those of the mel bands, and then that of the whole.
Levels are in log power too, of which 1 is 4.3 dB.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, logsigmoid, max_pool1d

from hybrid_ssm.features.degradation import babble
from hybrid_ssm.features.etsi import BANDS
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

FRAMES = 150  # of a mixture
_TEMPO = -0.3, 0.8  # logarithms; sentences are faster than words read one by one
_WARP, _KNEE = 3.0, 10  # the largest shift in bands, and the band from which it is whole
_CONTRAST = -0.125, 0.5  # the share by which the valleys deepen, as under a lower noise floor
_UNBROKEN = 0.6  # the share of mixtures whose pauses are cut out
_PAUSE = -5.0  # the level below which a frame is no speech, from that of loud speech
_SNR, _CLEAN = (-3.0, 25.0), 0.05  # dB; and the share of mixtures that are 40 dB above that
_TALKERS, _CROWD = 2000, (3, 10)  # voices to make babble of, and in one babble


class Mixtures:
    """Draws from torch's random numbers.

    Args:
        speech: clean utterances, each ``(T, 24)``.
        observation: how speech and noise add up.
        shares: ``(23,)``, the log weight of each band in the whole.
    """

    def __init__(
        self, speech: list[Tensor], observation: LogAddObservation, shares: Tensor
    ) -> None:
        self.paused = torch.cat([x - x[:, BANDS].quantile(0.95) for x in speech]).float().cpu()
        nearby = max_pool1d(self.paused[None, :, BANDS], 7, 1, 3)[0]
        self.unbroken = self.paused[nearby > _PAUSE]
        # Backward, so that they say nothing.
        self.talkers = list(voices(self.unbroken, _TALKERS).flip(1).exp().numpy())
        self.usual = self.unbroken.mean(0)
        self.phase, self.shares = observation.phase.float().cpu(), shares.float()
        self.smoothing = (observation.to_bands @ observation.from_bands).T.float().cpu()
        orders = torch.arange(1.0, 13)[:, None]
        self.cosines = torch.cos(math.pi * orders * (torch.arange(BANDS) + 0.5) / BANDS)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """The noisy and the clean log powers, ``(count, FRAMES, 24)``."""
        speech = self._speech(count)
        odds = _uniform((-1, 3), count).where(_chance(0.5, count), _uniform((-8, 0), count))
        noise = torch.logaddexp(
            self._babble(count) + logsigmoid(odds), self._rumble(count) + logsigmoid(-odds)
        )
        snr = _uniform(_SNR, count) + 40 * _chance(_CLEAN, count)
        noise = noise - 1.2 - snr * math.log(10) / 10  # active speech lies 1.2 below the loud
        share = torch.sigmoid(noise - speech)
        phase = torch.randn_like(share) * (self.phase / 2 * share * (1 - share)).sqrt()
        return (torch.logaddexp(speech, noise) + phase) @ self.smoothing, speech @ self.smoothing

    def _speech(self, count: int) -> Tensor:
        paused, unbroken = (voices(x, count) for x in (self.paused, self.unbroken))
        x = unbroken.where(_chance(_UNBROKEN, count), paused)
        x = x + (x - self.usual).clamp(max=0) * _uniform(_CONTRAST, count)
        return self._coloured(x + 0.5 * _wander(count, 1, 20), 1.05)

    def _babble(self, count: int) -> Tensor:
        random = np.random.default_rng(int(torch.randint(1 << 62, ())))
        powers = [babble(self.talkers, FRAMES, n, random) for n in random.integers(*_CROWD, count)]
        return _at_unit_power(self._coloured(torch.from_numpy(np.stack(powers)).log(), 0.8))

    def _rumble(self, count: int) -> Tensor:
        """Noise of any colour, which swells, flutters and changes its colour, by random amounts."""
        flicker = torch.randn(count, FRAMES + 1, BANDS).unfold(1, 2, 1).sum(-1)  # frames overlap
        x = flicker * (self.phase[:BANDS] / 5).sqrt() * _uniform((0.8, 1.2), count)
        x = x + self.usual[:BANDS] * _uniform((0, 1), count) + self._colour(count, 1.5)
        changes = (
            _wander(count, 1, 30),
            _wander(count, 1, 6),
            _wander(count, 4, 10) @ self.cosines[:4],
        )
        x = x + sum(change * _uniform((0, 0.8), count) ** 2 for change in changes)
        return _at_unit_power(torch.cat([x, self._whole(x)], -1))

    def _colour(self, count: int, size: float) -> Tensor:
        """``(count, 1, 23)``: a smooth response."""
        return size * torch.randn(count, 1, 12) / torch.arange(1, 13) ** 0.8 @ self.cosines

    def _coloured(self, x: Tensor, size: float) -> Tensor:
        bands = x[..., :BANDS] + self._colour(len(x), size)
        return torch.cat([bands, x[..., BANDS:] + self._whole(bands) - self._whole(x)], -1)

    def _whole(self, x: Tensor) -> Tensor:
        return (x[..., :BANDS] + self.shares).logsumexp(-1, keepdim=True)


def voices(speech: Tensor, count: int) -> Tensor:
    """Excerpts ``(count, FRAMES, 24)`` of ``speech (T, 24)``, at other tempi and vocal tracts.

    Another length of the tract is a shift along the mel axis (Jaitly and Hinton 2013).
    """
    steps = torch.arange(FRAMES) * _uniform(_TEMPO, count)[:, 0].exp()
    x = speech[(torch.randint(len(speech), (count, 1)) + steps.long()) % len(speech)]
    bands = torch.arange(BANDS)
    places = bands + _uniform((-_WARP, _WARP), count) * ((bands + 1) / _KNEE).clamp(max=1)
    weights = (1 - (places.clamp(0, BANDS - 1) - bands[:, None]).abs()).clamp(min=0)
    return torch.cat([x[..., :BANDS] @ weights, x[..., BANDS:]], -1)


def _at_unit_power(x: Tensor) -> Tensor:
    return x - x[..., BANDS:].exp().mean(1, keepdim=True).log()


def _wander(count: int, size: int, period: int) -> Tensor:
    """``(count, FRAMES, size)``: straight lines between random values ``period`` frames apart."""
    return interpolate(torch.randn(count, size, 2 + FRAMES // period), FRAMES, mode="linear").mT


def _uniform(ends: tuple[float, float], count: int) -> Tensor:
    return torch.empty(count, 1, 1).uniform_(*ends)


def _chance(share: float, count: int) -> Tensor:
    return torch.rand(count, 1, 1) < share
