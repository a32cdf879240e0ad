"""Which channels of a recording hold the speech.

Labs put a timecode, sync pulses or a laryngograph beside the microphone, often far louder than
it. What tells speech from all of these is that the shape of its spectrum keeps changing.
"""

from typing import Literal, NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import warn_of
from hybrid_ssm.frames import frames, power_spectra
from hybrid_ssm.settings import require

# A channel counted from 1, the mean of all, or None for those that hold the speech.
AudioChannel = int | Literal["mean"] | None

_SETTING = "data.audio_channel (--audio-channel)"
_EDGES = np.array([50, 450, 800, 1200, 1700, 2400, 3400])  # Hz: bands that formants move between
_WINDOW = 0.04  # seconds
# Of `_Profile.variation`, clean speech has 8 to 16 dB; a laryngograph, pulses or hiss under 5.
_SPEECH = 5.0
_RIVAL = 0.7  # a channel with this share of the best one's variation may be speech too


class Choice(NamedTuple):
    """The channels to average, counted from 0, and what each of the others holds."""

    used: list[int]
    others: dict[int, str]

    def __str__(self) -> str:
        others = ", ".join(f"channel {c + 1} holds {what}" for c, what in self.others.items())
        used = " and ".join(str(channel + 1) for channel in self.used)
        read = f"channel {used}" if len(self.used) == 1 else f"the mean of channels {used}"
        return f"{others}, so {read} is read" if others else f"{read} is read"


def check_audio_channel(channel: AudioChannel) -> AudioChannel:
    """The setting itself, unless it is none of `AudioChannel`."""
    counted = isinstance(channel, int | np.integer) and channel >= 1
    expected = "a channel counted from 1, or mean"
    require(counted or channel in (None, "mean"), "audio_channel", expected, channel)
    return channel


def choose_channels(
    samples: np.ndarray, rate: float, channel: AudioChannel, timecode: int | None, name: object
) -> list[int]:
    """The columns of ``samples (N, channels)`` to average under the setting ``channel``.

    One channel alone is read whatever the setting, so that a model from a lab's stereo files
    takes ordinary ones too. Warnings call the audio ``name``.
    """
    count = samples.shape[1]
    if check_audio_channel(channel) == "mean" or count == 1:
        return list(range(count))
    if channel is None:
        choice = find_speech(samples, rate, timecode)
        if set(choice.others.values()) - {"silence"}:
            warn_of(name, f"audio {choice}; {_SETTING} chooses one")
        return choice.used
    index = int(channel) - 1
    if index >= count:
        raise InputError(f"it has {count} channels, but {_SETTING} is {channel}")
    profiles = _profiles(samples, rate)
    best = max((p.variation for p in profiles.values() if not p.steady), default=0.0)
    if best > _SPEECH and (index not in profiles or not profiles[index].rivals(best)):
        warn_of(name, f"{_SETTING} is {channel}, but the speech seems to be in another channel")
    return [index]


def find_speech(samples: np.ndarray, rate: float, timecode: int | None = None) -> Choice:
    """The channels of ``samples (N, channels)`` that are one sound, and the likeliest speech.

    ``timecode`` is the column that the recorder's own notes give for one.
    """
    every = list(range(samples.shape[1]))
    profiles = _profiles(samples, rate)
    if not profiles:
        return Choice(every, {})
    others = {c: "silence" for c in every if c not in profiles}
    first = samples[:, min(profiles)]
    if all(_correlation(np.diff(first), np.diff(samples[:, c])) > 0.95 for c in profiles):
        return Choice(list(profiles), others)

    varying = {c: p for c, p in profiles.items() if not p.steady} or profiles
    if any(c != timecode and p.variation > _SPEECH for c, p in varying.items()):
        varying = {c: p for c, p in varying.items() if c != timecode}
    best = max(profile.variation for profile in varying.values())
    # Of nearly equal ones the first, so that every file of a corpus gives the same.
    lead = next(c for c, profile in varying.items() if profile.variation >= 0.9 * best)
    for c, profile in profiles.items():
        if c not in varying:
            others[c] = "a timecode or a steady tone"
        elif not profile.rivals(best):
            others[c] = "no speech (sync pulses, a laryngograph or noise)"
        elif best > _SPEECH and not profile.moves_with(profiles[lead]):
            raise InputError(
                f"its channels {min(lead, c) + 1} and {max(lead, c) + 1} hold different sounds: "
                f"choose one with {_SETTING}, or give mean"
            )
        elif (agreement := _correlation(samples[:, lead], samples[:, c])) < -0.3:
            others[c] = "an inverted copy"
        elif agreement < 0.3 or not profile.sounds_like(profiles[lead]):
            # The mean of two signals that are out of phase has holes in its spectrum.
            others[c] = "another microphone's signal"
    return Choice([c for c in every if c not in others], dict(sorted(others.items())))


class _Profile:
    """How one channel's spectrum behaves over time."""

    def __init__(self, samples: np.ndarray, rate: float) -> None:
        centred = samples - samples.mean(dtype=float)
        size = round(_WINDOW * rate)
        padded = np.pad(centred, (0, max(0, size - len(centred))))
        power = power_spectra(frames(padded, size, size // 2), np.hanning(size), remove_mean=True)
        bins = (_EDGES * _WINDOW * min(1, rate / 7000)).round().astype(int)
        self.power = np.add.reduceat(power, bins, 1)[:, :-1] + 1e-30
        total = self.power.sum(1)
        quiet, loud = np.percentile(total, [10, 95])
        active = self.power[total >= loud / 30]
        shapes = 10 * np.log10(active / active.sum(1, keepdims=True) + 1e-3)
        # By how many dB a band's share of the power varies among the loud frames.
        self.variation = float(np.ptp(np.percentile(shapes, [15, 85], axis=0), axis=0).mean())
        # A square wave has a kurtosis of 1, a sine 1.5, and noise 3.
        squares = np.square(centred)
        self.steady = loud < 2 * quiet and np.square(squares).mean() < 2 * squares.mean() ** 2

    def rivals(self, best: float) -> bool:
        """Whether this may be speech, beside a channel with the variation ``best``."""
        return self.variation >= _RIVAL * best and not (self.steady and best > self.variation)

    def moves_with(self, other: "_Profile") -> bool:
        """Whether the bands swell and fade together, as they do for one talker."""
        pairs = zip(np.sqrt(self.power.T), np.sqrt(other.power.T), strict=True)
        return bool(np.mean([_correlation(a, b) for a, b in pairs]) > 0.5)

    def sounds_like(self, other: "_Profile") -> bool:
        """Whether the long-term spectra differ by a gain, give or take 5 dB."""
        return bool(np.ptp(10 * np.log10(self.power.sum(0) / other.power.sum(0))) < 10)


def _profiles(samples: np.ndarray, rate: float) -> dict[int, _Profile]:
    """Of the channels that are not constant."""
    return {c: _Profile(x, rate) for c, x in enumerate(samples.T) if len(x) and np.ptp(x)}


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's, and 1 where a signal is constant and so cannot disagree."""
    a, b = a - a.mean(dtype=float), b - b.mean(dtype=float)
    scale = np.sqrt(np.square(a).sum() * np.square(b).sum())
    return float((a * b).sum() / scale) if scale else 1.0
