"""What an audio file holds, and what is suspect in it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hybrid_ssm.features.bandwidth import bandwidth, missing_band
from hybrid_ssm.features.level import without_beeps
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.formats.audio.channels import AudioChannel, choose_channels
from hybrid_ssm.formats.audio.raw import RAW_RATES, read_any_audio
from hybrid_ssm.formats.audio.reader import (
    read_audio,
    read_channels,
    read_original,
    timecode_channel,
)

_FRONT_END = MFCC()


@dataclass(frozen=True)
class Heard:
    """The ``samples (N,)`` that training would get, at the file's own ``rate``.

    They are the mean of the columns ``used`` of ``channels (n, C)``, which is the file's start.
    """

    samples: np.ndarray
    rate: float
    form: str
    channels: np.ndarray
    used: list[int]

    @classmethod
    def read(cls, path: Path, channel: AudioChannel = None) -> "Heard":
        """Audio with a header or without."""
        if raw_rate := RAW_RATES.get(path.suffix.lower()):
            samples = read_any_audio(path, raw_rate, channel=channel)
            return cls(samples, raw_rate, "raw", samples[:, None], [0])
        channels, rate, form = read_channels(path)
        used = choose_channels(channels, rate, channel, timecode_channel(path), path)
        return cls(read_original(path, channel)[0], rate, form, channels, used)

    @property
    def seconds(self) -> float:
        """The duration."""
        return len(self.samples) / self.rate

    @property
    def chosen(self) -> int | None:
        """The setting ``audio_channel``, if one channel of several is read."""
        return self.used[0] + 1 if len(self.used) == 1 < self.channels.shape[1] else None

    def power(self) -> np.ndarray:
        """The default front end's band power ``(T, bands)``."""
        return _FRONT_END.band_power(self._converted())

    def faults(self) -> list[str]:
        """What is suspect, in words that fit any file."""
        size = abs(self.samples)
        if self.samples.min() == self.samples.max():
            return ["only silence"]
        clipped = np.count_nonzero((size > 0.999) & (size <= 1)) > 1e-3 * len(size)
        faults = ["clipped audio"] * bool(clipped)
        if self.seconds < 2 * _FRONT_END.window:
            return faults
        samples, power = self._converted(), self.power()
        if self.rate >= _FRONT_END.rate and missing_band(samples, _FRONT_END.rate, None):
            kilohertz = bandwidth(samples, _FRONT_END.rate) / 1000
            faults.append(f"no sound above about {kilohertz:.0f} kHz")
        if (without_beeps(power, _FRONT_END.overlap) != power).any():
            faults.append("a beep, which the front end leaves out")
        return faults

    def _converted(self) -> np.ndarray:
        return read_audio((self.samples, self.rate), _FRONT_END.rate)
