"""The switched-prediction vocoder: no excitation is sent, only its pitch and its gain."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from hybrid_ssm.features.lpc import loudness, per_sample
from hybrid_ssm.features.pitch import PitchTracker
from hybrid_ssm.tasks.coding.message import Message
from hybrid_ssm.tasks.coding.model import Coder, Speech

_CORRECTIONS = 2  # passes in which the encoder listens to its own output and mends the gains
_SWEEP = 0.003  # s: the length of a pulse


class PulseCoder(Coder):
    """The encoder and the decoders of `Vocoder`, with its settings."""

    options = ("mean_only",)

    def groups(self, settings: Mapping[str, Any]) -> list[int]:
        modes = settings["modes"]
        count = min(max(round(settings["unvoiced"] * modes), 1), modes - 1)
        return [0] * count + [1] * (modes - count)

    def analyse(self, samples: np.ndarray) -> Speech:
        speech = super().analyse(samples)
        periods, voiced = map(self.tensor, PitchTracker(self.rate, self.hop)(speech.samples))
        return replace(speech, groups=voiced.long(), side={"periods": periods})

    def gains(self) -> Tensor:
        # With unit power out of every mode, a wrong one changes the timbre but not the level.
        scale = self.bank.power_gains().rsqrt()[:, None]
        return scale * torch.nn.functional.one_hot(self.bank.groups, 2)

    def describe_excitation(
        self, speech: Speech, modes: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        levels = self.bank.levels[modes].repeat_interleave(self.hop)[: len(speech.samples)]
        wanted = loudness(speech.samples, self.rate, self.hop)

        def heard(gains: np.ndarray) -> np.ndarray:
            side = speech.side | {"gains": self.tensor(gains)}
            return self.decode(Message(levels, levels[:0], side, 0.0, 0.0), "filter")

        # How loud pulses come out depends on whether their harmonics fall on the formants.
        gains = wanted
        for _ in range(_CORRECTIONS):
            found = loudness(heard(gains), self.rate, self.hop)
            gains = gains * (wanted / np.where(found > 0, found, 1)).clip(1 / 3, 3)
        gains = gains * np.linalg.norm(speech.samples) / (np.linalg.norm(heard(gains)) or 1)
        return levels[:0], speech.side | {"gains": self.tensor(gains)}

    def excitation(self, message: Message, decoder: str, **options: Any) -> Tensor:
        gains, periods = (message.side[name].numpy(force=True) for name in ("gains", "periods"))
        u = np.zeros((len(gains) * self.hop, 2))
        # The mean of the noise is zero. A listener is better served by any one draw of it.
        if not options.get("mean_only"):
            u[:, 0] = np.random.default_rng(0).standard_normal(len(u))
        u[:, 1] = pulse_train(periods, self.rate, self.hop)
        u *= per_sample(gains, self.hop)[:, None]
        return self.tensor(u)


def pulse_train(periods: np.ndarray, rate: int, hop: int) -> np.ndarray:
    """``(T * hop,)``: pulses of about unit power and no mean, at the frames' ``periods (T,)``."""
    period = per_sample(periods, hop)
    pulses = np.diff(np.floor(np.cumsum(1 / period)), prepend=-1)
    # A sweep has an impulse's flat spectrum, without the peak that would make loud speech clip.
    size = 2 * round(_SWEEP * rate / 2)
    f = fft.rfftfreq(3 * size)
    sweep = fft.irfft(np.exp(-2j * np.pi * size * (f + f**2)))
    return np.convolve((pulses - 1 / period) * np.sqrt(period), sweep)[size : size + len(period)]
