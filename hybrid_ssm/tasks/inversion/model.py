"""What all models that turn audio into articulator positions share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.faults import audio_faults
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.self_supervised import Embedding, SelfSupervised
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.pieces import pieces
from hybrid_ssm.training.migrate import upgrade_mark
from hybrid_ssm.training.model import Model

Batch = dict[str, Any]

_PIECE = 3000  # frames of long audio that are inverted at once


class InversionModel(Model):
    """The front end, standardisation, calibration and `invert`. A subclass gives `estimate`.

    ``calibration (C,)`` is a factor on each channel's standard deviation.
    """

    methods: ClassVar[tuple[str, ...]] = ()  # the kinds of inference that `invert` offers
    overlap = 200  # frames on both sides of a piece of long audio, enough to forget its ends
    calibration: Tensor

    def __init__(self, description: EMADescription) -> None:
        super().__init__(description)
        self.channels = description["channels"]
        self.audio_channel = description.get("audio_channel")
        self.front_end = MFCC(**description["front_end"])
        self.feature_scale = Standardiser(self.front_end.size)
        self.position_scale = Standardiser(len(self.channels))
        self.register_buffer("calibration", torch.ones(len(self.channels), dtype=torch.float64))

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, C)`` of the standardised positions, from ``features``."""
        raise NotImplementedError

    def predict(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and calibrated standard deviations ``(B, T, C)`` in mm."""
        return self.in_millimetres(*self.estimate(batch, **options))

    def in_millimetres(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The results of `estimate` as those of `predict`."""
        stds = variances.sqrt() * self.position_scale.std * self.calibration
        return self.position_scale.restore(means), stds

    def invert(self, audio: Audio) -> Track:
        """The articulators' trajectories for a file, or for ``(samples, sample_rate)``."""
        return self.track(self.extract_features(audio))

    def extract_features(self, audio: Audio) -> dict[str, Any]:
        """The audio as arrays ``(T, ...)``, under the names that they have in a batch.

        Warns of audio that is far from anything trained on.
        """
        with naming(source := audio_name(audio)):
            samples = read_audio(audio, self.front_end.rate, self.audio_channel)
            frames: dict[str, Any] = {"features": self.front_end(samples)}
            if ssl := self.description.get("ssl"):
                encoders = SelfSupervised.described(ssl)
                if not trained_with(encoders, ssl):
                    names = " or ".join(encoders.models)
                    raise InputError(f"{names} has other weights than in training")
                times = self.front_end.times(len(frames["features"]))
                frames["embedding"] = Embedding(encoders, samples, times)
        for fault in audio_faults(samples, self.front_end.rate, self.description.get("bandwidth")):
            warn_of(source, fault)
        return frames

    @torch.no_grad()
    def track(self, frames: dict[str, Any], **options: Any) -> Track:
        """The trajectories for the result of `extract_features`. The options go to `estimate`."""
        count = len(frames["features"])
        both = np.empty((2, count, len(self.channels)))
        for piece in pieces(count, _PIECE, self.overlap, "Inverting"):
            batch = {
                name: torch.as_tensor(array[piece.padded], device=self.device)[None]
                for name, array in frames.items()
            }
            batch["lengths"] = torch.tensor([batch["features"].shape[1]], device=self.device)
            estimate = torch.cat(self.predict(batch, **options))
            both[:, piece.own] = estimate[:, piece.kept].numpy(force=True)
        return Track(self.front_end.times(count), list(self.channels), *both)


def pool(
    members: list[tuple[Tensor, Tensor]], weights: list[float] | None = None
) -> tuple[Tensor, Tensor]:
    """The moments of a mixture of the members' ``(mean, variance)``, by default an even one."""
    means, variances = (torch.stack(part).double() for part in zip(*members, strict=True))
    shares = means.new_tensor(weights or [1] * len(members))
    shares /= shares.sum()
    mean = torch.tensordot(shares, means, 1)
    return mean, torch.tensordot(shares, variances + (means - mean).square(), 1)


def trained_with(encoders: SelfSupervised, trained: Mapping[str, Any]) -> bool:
    """Whether these are the layers and weights that ``trained`` describes. They may have moved."""
    present, mark = encoders.describe(), upgrade_mark(trained["mark"], encoders)
    return present == {**trained, "model": present["model"], "mark": mark}
