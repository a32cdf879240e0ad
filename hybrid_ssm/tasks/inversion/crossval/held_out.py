"""The estimates for a whole corpus, each made by a model that did not train on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from hybrid_ssm.data.groups import groups_of
from hybrid_ssm.errors import InputError
from hybrid_ssm.evaluation.metrics import TrajectoryError
from hybrid_ssm.evaluation.significance import Gain, paired_bootstrap, z_score


class Comparison(NamedTuple):
    """The ``gain`` in RMSE, and Z-scores over frames. Positive values mean an improvement."""

    gain: Gain
    z_rmse: float
    z_correlation: float


@dataclass(frozen=True)
class HeldOut:
    """``U`` utterances end to end, ``N`` frames in all.

    Attributes:
        names, lengths: ``(U,)``.
        channels: ``(C,)``.
        classes: ``(N,)``, each frame's broad phone class; empty text where it has no label.
        positions, estimates: ``(N, C)`` in mm. A position is NaN where its coil was lost.
    """

    names: np.ndarray
    lengths: np.ndarray
    channels: np.ndarray
    classes: np.ndarray
    positions: np.ndarray
    estimates: np.ndarray

    def subsets(self) -> dict[str, np.ndarray]:
        """Masks ``(N,)`` of ``all`` frames and, given labels, of ``speech`` and each class."""
        masks = {
            "all": np.ones(len(self.classes), bool),
            "speech": ~np.isin(self.classes, ["", "silence"]),
            **{str(name): self.classes == name for name in np.unique(self.classes) if name},
        }
        return {name: mask for name, mask in masks.items() if mask.any()}

    def scores(self, frames: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Those of `TrajectoryError`, over some of the frames."""
        metric = TrajectoryError(self.channels.tolist())
        metric.update(torch.tensor(self.estimates[frames]), torch.tensor(self.positions[frames]))
        return {name: float(value) for name, value in metric.compute().items()}

    def check_paired(self, other: "HeldOut") -> None:
        """Refuse results for other frames."""
        for name in ("names", "lengths", "channels"):
            if not np.array_equal(getattr(self, name), getattr(other, name)):
                raise InputError("a paired test needs the same folds, frames and channels")

    def against(self, baseline: "HeldOut", channel: str | None = None) -> Comparison:
        """How these estimates compare with others of the same frames, in one channel or in all."""
        self.check_paired(baseline)
        chosen = slice(None) if channel is None else self.channels == channel
        (before, r_before), (after, r_after) = baseline._terms(chosen), self._terms(chosen)
        texts = groups_of(self.names.tolist(), "text")
        gain = paired_bootstrap(before, after, self.lengths, texts if len({*texts}) > 1 else None)
        # So scaled, the frames' gains average to the gain in RMSE, as a² - b² = (a + b) (a - b).
        scale = sum(np.ma.masked_invalid(errors**2).mean(0) ** 0.5 for errors in (before, after))
        gains = np.ma.filled((before**2 - after**2) / scale, np.nan)
        return Comparison(gain, z_score(gains), z_score(r_after - r_before))

    def _terms(self, channels: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's errors, and the products whose mean is the correlation."""
        truth = np.ma.masked_invalid(self.positions[:, channels].astype(float))
        estimate = np.ma.array(self.estimates[:, channels].astype(float), mask=truth.mask)
        a, b = (values.anom(0) / values.std(0) for values in (estimate, truth))
        return (estimate - truth).filled(np.nan), (a * b).filled(np.nan)
