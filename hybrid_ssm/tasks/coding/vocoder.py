"""The switched-prediction vocoder: no excitation is sent, only its pitch and its gain."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.lpc import loudness, per_sample
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.message import Message
from hybrid_ssm.tasks.coding.pitch import pulse_train, track_pitch
from hybrid_ssm.tasks.coding.system import Codec, Speech

_CORRECTIONS = 2  # passes in which the encoder listens to its own output and mends the gains


class Vocoder(Codec):
    """Voiced modes are driven by pulses and unvoiced ones by noise, so the mode carries voicing.

    Args:
        modes: the number of predictors.
        order: the samples that each looks back.
        frame: the seconds for which the encoder keeps a predictor.
        floor: white noise under each frame's spectrum, as a share of its power. More of it costs
            prediction gain, and makes a wrong mode do less harm.
        unvoiced: the share of the predictors that are for unvoiced speech.
        caution: how far the encoder shuns changes of mode that a noisy channel makes costly.
        channel_noise: on the modes' levels, in validation and test.
    """

    name = "vocoder"
    options = ("mean_only",)

    def __init__(
        self,
        modes: int = 16,
        order: int = 10,
        frame: float = 0.01,
        floor: float = 1e-5,
        unvoiced: float = 0.25,
        caution: float = 1.0,
        channel_noise: float = 1.0,
    ) -> None:
        super().__init__(modes, order, frame, floor, caution, channel_noise)
        require(modes >= 2, "modes", "2 or more, for voiced and unvoiced speech", modes)
        require(0 < unvoiced < 1, "unvoiced", "a share between 0 and 1", unvoiced)
        count = min(max(round(unvoiced * modes), 1), modes - 1)
        self.groups = [0] * count + [1] * (modes - count)

    def analyse(self, samples: np.ndarray) -> Speech:
        speech = super().analyse(samples)
        periods, voiced = map(self.tensor, track_pitch(speech.samples, self.rate, self.hop))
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

        # How loud pulses come out depends on whether their harmonics meet the formants.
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
