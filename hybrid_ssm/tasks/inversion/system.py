"""What all systems that turn audio into articulator positions share."""

import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.evaluation.metrics import Reliability, StandardErrors, TrajectoryError
from hybrid_ssm.features.self_supervised import SelfSupervised
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.settings import plain
from hybrid_ssm.tasks.inversion.model import InversionModel, trained_with
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.9  # of the intervals that are calibrated and scored


class _Estimating(InversionModel):
    """The model of an inverter that gives `estimate` itself."""

    def __init__(self, description: EMADescription, estimate: Callable[..., Any]) -> None:
        super().__init__(description)
        self.estimate = estimate  # type: ignore[method-assign]


class Inverter(System):
    """The base of systems that turn audio into positions. Add one for the way of learning.

    A subclass gives `estimate`, or a ``model_type`` that has it. It gets the front end,
    standardisation, scoring in mm, figures and `invert`. Every validation during training
    calibrates the standard deviations, so that the 90% intervals hold 90% of its values.
    """

    model_type: ClassVar[type[InversionModel]] = InversionModel
    needs = EMADescription
    incidental: ClassVar[tuple[str, ...]] = (
        "audio_channel",
        "bandwidth",
        "folds",
        "label_tier",
        "phones",
        "references",
        "ssl",
    )
    monitor = "rmse"
    takes_ssl: ClassVar[bool] = False  # whether `estimate` uses a batch's ``embedding``
    cross_fits: ClassVar[bool] = False  # whether it keeps a member from the fold that scores it
    _spacing = 0  # of the trainer's validations, while the last epoch overrides it

    channels = FromModel()
    front_end = FromModel()
    feature_scale = FromModel()
    position_scale = FromModel()
    calibration = FromModel()
    methods = FromModel()
    predict = FromModel()
    invert = FromModel()

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, C)`` of the standardised positions, from ``features``."""
        if self.model_type is InversionModel:
            raise NotImplementedError(f"{self.name} has to give estimate")
        return self.trained.estimate(batch, **options)

    def known_positions(self, batch: Batch) -> Tensor:
        """``(B, T, C)``: true where a position is neither padding nor that of a lost coil."""
        positions = batch["positions"]
        return valid_frames(batch["lengths"], positions.shape[1])[..., None] & ~positions.isnan()

    def build(self, description: EMADescription) -> None:
        if description.get("ssl") and not self.takes_ssl:
            raise InputError(f"data.ssl: a {self.name} model takes no self-supervised features")
        if description.get("folds") and not self.cross_fits:
            raise InputError(f"data.folds: a {self.name} model is no ensemble, and needs 0")
        if self.model_type is InversionModel:
            self.trained = _Estimating(description, self.estimate)
        else:
            super().build(description)
        self.standard_errors = StandardErrors(len(self.channels))

    def check(self, datamodule: Any) -> None:
        description = datamodule.describe()
        if not same_encoders(description, self.description):
            raise InputError("data.ssl: the model was trained on other weights or layers")
        for key in ("channels", "front_end"):
            if plain(description[key]) != self.description[key]:
                raise InputError(f"data.{key}: the model needs {self.description[key]}")

    def initialise(self, sample: list[Batch]) -> None:
        self.feature_scale.fit(torch.cat([batch["features"][0] for batch in sample]))
        self.position_scale.fit(torch.cat([batch["positions"][0] for batch in sample]))
        for channel, mean in zip(self.channels, self.position_scale.mean, strict=True):
            if mean.isnan():
                raise InputError(
                    f"channel {channel} is lost throughout: leave it out of data.channels"
                )

    def take_over(self, source: Any) -> None:
        self.require_same_features(source)
        if source.channels != self.channels:
            raise InputError(f"a {self.name} model needs the same channels to start from")
        super().take_over(source)

    def require_same_features(self, source: "Inverter") -> None:
        """Refuse to start from a model that hears something else."""
        if source.front_end != self.front_end:
            raise InputError("it was trained with another data.front_end")
        if not same_encoders(self.description, source.description):
            raise InputError("it was trained with other weights or layers in data.ssl")

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        if isinstance(self.datamodule, MochaDataModule):
            self.datamodule.degrade(batch, [self.progress["seed"], self.current_epoch])

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        # Training has to end on a validation, which calibrates. With patience the model is a
        # validated one, and one more could change what resuming finds.
        spacing = self.trainer.check_val_every_n_epoch
        if spacing and self.epochs_done == self.trainer.max_epochs and not self.patience:
            self._spacing, self.trainer.check_val_every_n_epoch = spacing, 1

    def on_train_end(self) -> None:
        if self._spacing:
            self._spacing, self.trainer.check_val_every_n_epoch = 0, self._spacing
        if "val/coverage" not in self.scores and self.trainer.is_global_zero:
            cause = (
                "No validation ran, so" if any(self.trainer.num_val_batches) else "Without data.val"
            )
            print(f"{cause} the standard deviations are not calibrated.", file=sys.stderr)

    def predict_step(self, batch: Batch, index: int = 0, dataloader_idx: int = 0) -> list[dict]:
        """Each utterance's ``name``, ``times (T,)``, and ``means`` and ``stds (T, C)`` in mm."""
        rows = zip(batch["name"], batch["lengths"].tolist(), *self.predict(batch), strict=True)
        return [
            {"name": name, "times": self.front_end.times(T), "means": means[:T], "stds": stds[:T]}
            for name, T, means, stds in rows
        ]

    def make_metric(self) -> TrajectoryError:
        return TrajectoryError(self.channels)

    def assess(self, batch: Batch) -> None:
        means, stds = self.predict(batch)
        valid = valid_frames(batch["lengths"], means.shape[1])
        truth = batch["positions"][valid]
        self.metric.update(means[valid], truth)
        self.standard_errors.update((means[valid] - truth) / stds[valid] * self.calibration)

    def _clear_sums(self) -> None:
        super()._clear_sums()
        self.standard_errors.reset()

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        reliability = Reliability(self.standard_errors.compute())
        if not reliability.totals.any():
            raise InputError(f"data.{stage}: every coil is lost throughout these utterances")
        if self.trainer.state.fn == "fit":
            self.calibration.copy_(torch.from_numpy(reliability.scales(_LEVEL)))
            for averager in self.averagers:  # it is their copy that has been validated
                averaged = getattr(averager._average_model, "module", averager._average_model)
                averaged.calibration.copy_(self.calibration)
        scales = self.calibration.numpy(force=True)
        if self.board and (stage == "test" or self.figures_due):
            from hybrid_ssm.evaluation.reliability_plot import plot_reliability

            self.draw_figures(stage, {"reliability": plot_reliability(reliability, scales)})
        counts = zip(reliability.covered(_LEVEL, scales), reliability.totals, strict=True)
        parts = zip(self.channels, counts, strict=True)
        return {
            **scores,
            "coverage": reliability.coverage(_LEVEL, scales),
            **{f"coverage/{name}": float(held / total) for name, (held, total) in parts if total},
        }

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_trajectories

        (first,) = self.predict_step({key: value[:1] for key, value in batch.items()})
        curves = first["means"], first["stds"], batch["positions"][0, : len(first["times"])]
        shown = (curve.numpy(force=True) for curve in curves)
        figure = plot_trajectories(first["times"], self.channels, *shown, title=first["name"])
        return {"trajectories": figure}


def same_encoders(present: Mapping[str, Any], trained: Mapping[str, Any]) -> bool:
    """Whether two descriptions have the same pretrained encoders, or none."""
    ours, theirs = present.get("ssl"), trained.get("ssl")
    if not (ours and theirs):
        return ours == theirs
    return trained_with(SelfSupervised.described(ours), theirs)
