"""What all systems that turn audio into articulator positions share."""

import sys
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.metrics import Reliability, StandardErrors, TrajectoryError
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.self_supervised import Embedding, SelfSupervised
from hybrid_ssm.formats.audio.reader import Audio, read_audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.training.system import Batch, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Long audio is inverted in pieces, each with enough context on both sides to forget its ends.
_PIECE, _CONTEXT = 3000, 200
_LEVEL = 0.9  # of the intervals that are calibrated and scored


class Inverter(System):
    """Front end, standardisation, calibration, scoring and `invert`. A subclass gives `estimate`.

    Every validation during training sets ``calibration``, a factor on each channel's standard
    deviation, so that the 90% intervals hold 90% of the validation values.
    """

    monitor = "rmse"
    takes_ssl: ClassVar[bool] = False  # whether `estimate` uses a batch's ``embedding``
    calibration: Tensor

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, C)`` of the standardised positions, from ``features``."""
        raise NotImplementedError

    def build(self, description: dict[str, Any]) -> None:
        if description.get("ssl") and not self.takes_ssl:
            raise InputError(f"data.ssl: a {self.name} model takes no self-supervised features")
        self.channels: list[str] = description["channels"]
        self.front_end = MFCC(**description["front_end"])
        self.feature_scale = Standardiser(self.front_end.size)
        self.position_scale = Standardiser(len(self.channels))
        self.standard_errors = StandardErrors(len(self.channels))
        self.register_buffer("calibration", torch.ones(len(self.channels), dtype=torch.float64))

    def check(self, datamodule: Any) -> None:
        ours, theirs = self.description.get("ssl"), datamodule.describe().get("ssl")
        # The model may have moved, as long as it is the same one.
        if (ours or {}) | {"model": None} != (theirs or {}) | {"model": None}:
            raise InputError("data.ssl: the checkpoint was trained on other weights or layers")

    def initialise(self, sample: list[Batch]) -> None:
        self.feature_scale.fit(torch.cat([batch["features"][0] for batch in sample]))
        self.position_scale.fit(torch.cat([batch["positions"][0] for batch in sample]))
        for channel, mean in zip(self.channels, self.position_scale.mean, strict=True):
            if mean.isnan():
                raise InputError(
                    f"channel {channel} is lost throughout: leave it out of data.channels"
                )

    def on_fit_start(self) -> None:
        super().on_fit_start()
        validation = self.trainer.datamodule.splits["val"]  # type: ignore[attr-defined]
        if not validation and self.trainer.is_global_zero:
            print("Without data.val the standard deviations are not calibrated.", file=sys.stderr)

    def predict(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and calibrated standard deviations ``(B, T, C)`` in mm."""
        return self.in_millimetres(*self.estimate(batch, **options))

    def in_millimetres(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The results of `estimate` as those of `predict`."""
        stds = variances.sqrt() * self.position_scale.std * self.calibration
        return self.position_scale.restore(means), stds

    def invert(self, audio: Audio) -> Track:
        """The articulators' trajectories for a file, or for ``(samples, sample_rate)``."""
        return self.follow(self.listen(audio))

    def listen(self, audio: Audio) -> dict[str, Any]:
        """The audio as arrays ``(T, ...)``, under the names that they have in a batch."""
        with naming("audio" if isinstance(audio, tuple) else audio):
            samples = read_audio(audio, self.front_end.rate)
            frames: dict[str, Any] = {"features": self.front_end(samples)}
            if ssl := self.description.get("ssl"):
                source = SelfSupervised(ssl["model"], tuple(ssl["layers"])).anchored()
                if source.describe()["mark"] != ssl["mark"]:
                    raise InputError(f"{source.model} has other weights than it had in training")
                times = self.front_end.times(len(frames["features"]))
                frames["embedding"] = Embedding(source, samples, times)
        return frames

    @torch.no_grad()
    def follow(self, frames: dict[str, Any], **options: Any) -> Track:
        """The trajectories for the result of `listen`. The options go to `estimate`."""
        count = len(frames["features"])
        both = np.empty((2, count, len(self.channels)))
        starts = range(0, count, _PIECE)
        for start in tqdm(starts, "Inverting", leave=False, unit="piece", disable=None, delay=3):
            first, end = max(0, start - _CONTEXT), min(count, start + _PIECE + _CONTEXT)
            batch = {
                name: torch.as_tensor(array[first:end], device=self.device)[None]
                for name, array in frames.items()
            }
            batch["lengths"] = torch.tensor([end - first], device=self.device)
            piece = torch.cat(self.predict(batch, **options)).numpy(force=True)
            both[:, start : start + _PIECE] = piece[:, start - first :][:, :_PIECE]
        return Track(self.front_end.times(count), list(self.channels), *both)

    def make_metric(self) -> TrajectoryError:
        return TrajectoryError(self.channels)

    def assess(self, batch: Batch) -> None:
        means, stds = self.predict(batch)
        valid = valid_frames(batch["lengths"], means.shape[1])
        truth = batch["positions"][valid]
        self.metric.update(means[valid], truth)
        if not self.trainer.sanity_checking:
            self.standard_errors.update((means[valid] - truth) / stds[valid] * self.calibration)

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        reliability = Reliability(self.standard_errors.compute())
        self.standard_errors.reset()
        if not reliability.totals.any():
            raise InputError(f"data.{stage}: every coil is lost throughout these utterances")
        if self.trainer.state.fn == "fit":
            self.calibration.copy_(torch.from_numpy(reliability.scales(_LEVEL)))
        scales = self.calibration.numpy(force=True)
        if self.board and (stage == "test" or self.figures_due):
            from hybrid_ssm.evaluation.reliability_plot import plot_reliability

            figure = plot_reliability(reliability, scales)
            self.board.add_figure(f"{stage}/reliability", figure, self._epoch, close=False)
        counts = zip(reliability.covered(_LEVEL, scales), reliability.totals, strict=True)
        parts = zip(self.channels, counts, strict=True)
        return {
            **scores,
            "coverage": reliability.coverage(_LEVEL, scales),
            **{f"coverage/{name}": float(held / total) for name, (held, total) in parts if total},
        }

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_trajectories

        first = {key: value[:1] for key, value in batch.items()}
        frames = int(first["lengths"])
        means, stds, truth = (
            v[0, :frames].numpy(force=True) for v in (*self.predict(first), first["positions"])
        )
        times, title = self.front_end.times(frames), first["name"][0]
        figure = plot_trajectories(times, self.channels, means, stds, truth, title=title)
        return {"trajectories": figure}
