"""What all systems that turn audio into articulator positions share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.metrics import TrajectoryError
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.formats.audio import Audio, read_audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.systems.base import Batch, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Long audio is inverted in pieces, each with enough context on both sides to forget its ends.
_PIECE, _CONTEXT = 3000, 200


class Inverter(System):
    """Front end, standardisation, scoring and `invert`. A subclass gives `estimate`."""

    monitor = "rmse"

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, C)`` of the standardised positions, from ``features``."""
        raise NotImplementedError

    def build(self, description: dict[str, Any]) -> None:
        self.channels: list[str] = description["channels"]
        self.front_end = MFCC(**description["front_end"])
        self.feature_scale = Standardiser(self.front_end.size)
        self.position_scale = Standardiser(len(self.channels))

    def initialise(self, sample: list[Batch]) -> None:
        self.feature_scale.fit(torch.cat([batch["features"][0] for batch in sample]))
        self.position_scale.fit(torch.cat([batch["positions"][0] for batch in sample]))
        for channel, mean in zip(self.channels, self.position_scale.mean, strict=True):
            if mean.isnan():
                raise InputError(
                    f"channel {channel} is lost throughout: leave it out of data.channels"
                )

    def predict(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and standard deviations ``(B, T, C)`` in mm."""
        means, variances = self.estimate(batch, **options)
        return self.position_scale.restore(means), variances.sqrt() * self.position_scale.std

    @torch.no_grad()
    def invert(self, audio: Audio, **options: Any) -> Track:
        """The articulators' trajectories for a file, or for ``(samples, sample_rate)``."""
        with naming("audio" if isinstance(audio, tuple) else audio):
            features = self.front_end(read_audio(audio, self.front_end.rate))
        frames, pieces = len(features), []
        for start in range(0, frames, _PIECE):
            first = max(0, start - _CONTEXT)
            piece = torch.from_numpy(features[first : start + _PIECE + _CONTEXT]).to(self.device)
            batch = {"features": piece[None], "lengths": torch.tensor([len(piece)])}
            both = torch.cat(self.predict(batch, **options))
            pieces.append(both[:, start - first :][:, :_PIECE].numpy(force=True))
        means, stds = np.concatenate(pieces, 1)
        return Track(self.front_end.times(frames), list(self.channels), means, stds)

    def make_metric(self) -> TrajectoryError:
        return TrajectoryError(self.channels)

    def assess(self, batch: Batch) -> None:
        means, _ = self.predict(batch)
        valid = torch.arange(means.shape[1], device=self.device) < batch["lengths"][:, None]
        self.metric.update(means[valid], batch["positions"][valid])

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_trajectories

        first = {key: value[:1] for key, value in batch.items()}
        frames = int(first["lengths"])
        curves = (
            v[0, :frames].numpy(force=True) for v in (*self.predict(first), first["positions"])
        )
        times = self.front_end.times(frames)
        return {
            "trajectories": plot_trajectories(times, self.channels, *curves, title=first["name"][0])
        }
