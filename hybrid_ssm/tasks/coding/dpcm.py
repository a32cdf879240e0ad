"""DPCM with switched prediction: the prediction error itself is sent."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.tasks.coding.message import Message, in_pieces
from hybrid_ssm.tasks.coding.model import Coder, Speech
from hybrid_ssm.tasks.coding.predictors import toeplitz, yule_walker


class DPCMCoder(Coder):
    """The encoder and the decoders of `DPCM`, with its settings."""

    correlation: Tensor

    def __init__(self, description: AudioDescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description, settings)
        white = torch.eye(settings["excitation_order"] + 1, dtype=torch.float64)[0]
        self.register_buffer("correlation", white)

    def describe_excitation(
        self, speech: Speech, modes: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        errors = self.residual(speech, modes)
        gains = errors.square().mean(1).sqrt()
        return (errors / gains.where(gains > 0, 1)[:, None]).flatten(), {"gains": gains}

    def excitation(self, message: Message, decoder: str, **options: Any) -> Tensor:
        v = message.excitation
        if message.excitation_noise:
            model = self.excitation_model(message.excitation_noise)
            run = kalman_smoother if decoder == "smoother" else kalman_filter
            width = 4 * model.P0.numel()
            v = in_pieces(
                lambda z: run(model, z[None, :, None], full_covs=False).means[0, :, 0], v, width
            )
        return (v.view(-1, self.hop) * message.side["gains"][:, None]).view(-1, 1)

    def excitation_model(self, noise: float) -> LinearGaussian:
        """The excitation as a stationary autoregression that is seen through this much noise."""
        predictor, power = yule_walker(self.correlation)
        eye, P0 = torch.eye(len(predictor)).to(predictor), toeplitz(self.correlation[:-1])
        F, H = torch.cat([predictor[None], eye[:-1]]), eye[:1]
        return LinearGaussian(F, power * H.T @ H, H, noise**2 * eye[:1, :1], 0 * predictor, P0)

    def expect_excitation(self, utterances: list[Speech]) -> list[Statistics]:
        parts, size = [], len(self.correlation)
        for speech in utterances:
            v = self.describe_excitation(speech, self.choose_modes(speech))[0]
            padded = torch.nn.functional.pad(v, (0, size))
            products = [v @ padded[lag : lag + len(v)] for lag in range(size)]
            parts.append({"excitation": torch.stack(products)})
        return parts

    def maximise(self, statistics: Statistics) -> None:
        super().maximise(statistics)
        self.correlation = statistics["excitation"] / statistics["excitation"][0]
