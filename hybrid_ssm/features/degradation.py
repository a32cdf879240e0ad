"""Speech as it sounds outside the booth: noises, rooms, microphones, narrow bands and clipping.

Samples are ``(N,)``, and whatever is random comes from the generator given. Nothing delays the
speech, so that it stays aligned with what was recorded beside it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft

from hybrid_ssm.settings import require

_VOICES = (0.55, 0.65, 0.75, 0.85, 1.0, 1.15, 1.3, 1.5)  # speeds that make other talkers of one
_OCTAVES = 62.5 * 2.0 ** np.arange(8)  # Hz


@dataclass(frozen=True)
class Degradation:
    """How often and how far training degrades its audio. Each kind is drawn for itself.

    Args:
        share: of the utterances in an epoch; 0 leaves all as they are.
        snr: the lowest and the highest ratio of speech to noise, in dB.
        noises: a folder of recorded noises, to draw from beside the generated ones and babble.
        reverberation: the longest time for a room's sound to fall by 60 dB, in seconds.
        band: the lowest frequency at which the audio may end, in Hz.
        copies: pretrained encoders are slow, so with them each utterance has only this many
            degraded copies, which are cached. Without them every one is new.
    """

    share: float = 0.0
    snr: tuple[float, float] = (5.0, 30.0)
    noises: Path | None = None
    reverberation: float = 0.8
    band: float = 3400.0
    copies: int = 3

    def __post_init__(self) -> None:
        require(0 <= self.share <= 1, "share", "0 to 1", self.share)
        require(-30 <= self.snr[0] <= self.snr[1] <= 100, "snr", "[lowest, highest] dB", self.snr)
        require(0 <= self.reverberation <= 10, "reverberation", "0 to 10 s", self.reverberation)
        require(self.band >= 1000, "band", "1,000 Hz or more", self.band)
        require(self.copies >= 1, "copies", "1 or more", self.copies)


class Degrader:
    """Draws a condition and applies it. Babble is made of ``speech``; ``noises`` are recorded."""

    def __init__(
        self, how: Degradation, rate: int, speech: np.ndarray, noises: Sequence[np.ndarray] = ()
    ) -> None:
        self.how, self.rate, self.noises = how, rate, noises
        self.talkers = talkers(speech, rate)

    def __call__(self, samples: np.ndarray, random: Generator) -> np.ndarray:
        how, rate, chances = self.how, self.rate, np.array([0.3, 0.65, 0.3, 0.3, 0.08])
        while not (drawn := random.random(len(chances)) < chances).any():
            pass
        room, noise, microphone, narrow, loud = drawn
        if room and how.reverberation:
            seconds, direct = how.reverberation * random.uniform(0.2, 1), random.uniform(-6, 12)
            samples = reverberate(samples, rate, seconds, direct, random)
        if noise:
            samples = add_noise(
                samples, self._noise(len(samples), random), random.uniform(*how.snr)
            )
        if microphone:
            gains = random.normal(0, 3, len(_OCTAVES))
            gains[:3] -= random.exponential(1) * np.array([12, 6, 1])  # small ones lack the bass
            samples = equalise(samples, rate, gains)
        if loud:
            samples = clip(samples, random.uniform(0, 0.02))
        if narrow and how.band < rate / 2:
            # Most narrow audio has been at 8 kHz.
            top = random.uniform(how.band, rate / 2 if random.random() < 0.4 else 1.18 * how.band)
            samples = limit_band(samples, rate, random.choice([0, 0, 300]), top)
        return samples.astype(np.float32)

    def _noise(self, count: int, random: Generator) -> np.ndarray:
        kind = random.integers(3 if self.noises else 2)
        if kind == 0:
            return coloured_noise(count, self.rate, random)
        if kind == 1:
            noise = babble(self.talkers, count, int(random.integers(3, 16)), random)
        else:
            noise = excerpt(self.noises[int(random.integers(len(self.noises)))], count, random)
        return equalise(noise, self.rate, random.normal(0, 4, len(_OCTAVES)))


def add_noise(samples: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """The sum, with the powers over the whole length in the ratio ``snr`` dB."""
    return samples + noise * (10 ** (-snr / 20) * samples.std() / (noise.std() or 1))


def coloured_noise(count: int, rate: int, random: Generator) -> np.ndarray:
    """Noise from brown to blue, with bumps in its spectrum. Some swells and fades."""
    slope, bumps = min(random.uniform(-7, 3), random.uniform(0, 2)), random.uniform(0, 5)
    gains = slope * np.arange(len(_OCTAVES)) + random.normal(0, bumps, len(_OCTAVES))
    noise = equalise(random.standard_normal(count, np.float32), rate, gains)
    if random.random() < 0.3:
        levels = random.normal(0, 0.5, 2 + int(random.uniform(1, 8) * count / rate))
        noise *= np.interp(
            np.linspace(0, len(levels) - 1, count), range(len(levels)), np.exp(levels)
        )
    return noise


def talkers(speech: np.ndarray, rate: int) -> list[np.ndarray]:
    """Other voices from one: backward, so that they say nothing, and at several speeds."""
    backward = np.ascontiguousarray(speech[::-1], np.float32)
    return [soxr.resample(backward, rate * speed, rate, "LQ") for speed in _VOICES]


def babble(voices: Sequence[np.ndarray], count: int, crowd: int, random: Generator) -> np.ndarray:
    """``crowd`` excerpts of the ``voices`` at once: their samples, or their power in each frame."""
    chosen = random.integers(len(voices), size=crowd)
    return np.sum([random.uniform(0.5, 1) * excerpt(voices[v], count, random) for v in chosen], 0)


def excerpt(sound: np.ndarray, count: int, random: Generator) -> np.ndarray:
    """``count`` samples from anywhere in a sound, which repeats if it is too short."""
    if len(sound) < count:
        sound = np.concatenate([sound] * (count // len(sound) + 2))
    return sound[random.integers(len(sound) - count + 1) :][:count]


def reverberate(
    samples: np.ndarray, rate: int, seconds: float, direct: float, random: Generator
) -> np.ndarray:
    """In a room whose sound falls by 60 dB in ``seconds``, by Polack's model of its response:

        h[0] = 1        h[t] = g n[t] 10^(-3 t / seconds), with n white noise

    The gain g puts the direct sound ``direct`` dB above all reflections together.
    """
    count = max(2, round(seconds * rate))
    response = random.standard_normal(count) * 10 ** (-3 * np.arange(count) / count)
    response *= 10 ** (-direct / 20) / math.sqrt(np.square(response[1:]).sum())
    response[0] = 1
    size = fft.next_fast_len(len(samples) + count, real=True)
    spectrum = fft.rfft(samples, size) * fft.rfft(response.astype(np.float32), size)
    return fft.irfft(spectrum, size)[: len(samples)]


def equalise(samples: np.ndarray, rate: int, gains: np.ndarray) -> np.ndarray:
    """Through a smooth response with ``gains (8,)`` in dB at the octaves from 62.5 Hz to 8 kHz."""
    return _filter(samples, rate, _OCTAVES, 10 ** (gains / 20))


def limit_band(samples: np.ndarray, rate: int, low: float, high: float) -> np.ndarray:
    """With nothing left below ``low / 2`` and above ``high`` Hz."""
    return _filter(samples, rate, [low / 2, low, 0.93 * high, high], [not low, 1, 1, 0])


def clip(samples: np.ndarray, share: float) -> np.ndarray:
    """At so high a level that this share of the samples overloads the recorder."""
    limit = np.quantile(abs(samples), 1 - share) or np.inf
    return samples.clip(-limit, limit)


def _filter(
    samples: np.ndarray,
    rate: int,
    hertz: Sequence[float] | np.ndarray,
    gains: Sequence | np.ndarray,
) -> np.ndarray:
    """With no phase shift, and a gain that is linear between the points given."""
    size = fft.next_fast_len(len(samples) + rate // 20, real=True)  # room for the ringing
    response = np.interp(fft.rfftfreq(size, 1 / rate), hertz, gains).astype(np.float32)
    return fft.irfft(fft.rfft(samples, size) * response, size)[: len(samples)]
