"""A trained inverter outside the booth: its test utterances in noise, a room and a narrow band."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soxr
import torch
from scipy.special import ndtri

from hybrid_ssm.data.batches import Item
from hybrid_ssm.evaluation.metrics import TrajectoryError
from hybrid_ssm.features.degradation import add_noise, excerpt, reverberate
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.tasks.inversion.model import InversionModel

Condition = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def conditions(rate: int, noises: Sequence[Path]) -> dict[str, Condition]:
    """What is done to samples at ``rate``, by name. Each file of ``noises`` is added at 10 dB."""

    def recorded(noise: np.ndarray) -> Condition:
        return lambda x, random: add_noise(x, excerpt(noise, len(x), random), 10)

    def narrow(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
        return np.resize(soxr.resample(soxr.resample(x, rate, 8000), 8000, rate), len(x))

    return {
        "clean": lambda x, _: x,
        "white, 20 dB": lambda x, random: add_noise(x, random.standard_normal(len(x)), 20),
        "room, 0.4 s": lambda x, random: reverberate(x, rate, 0.4, 0, random),
        "8 kHz": narrow,
        **{f"{path.stem}, 10 dB": recorded(read_audio(path, rate)) for path in noises},
    }


def score_conditions(
    model: InversionModel, items: Sequence[Item], noises: Sequence[Path]
) -> dict[str, tuple[float, float]]:
    """For each condition, the RMSE in mm and the coverage of the 90% intervals."""
    rate, scores = model.front_end.rate, {}
    truth = np.vstack([item["positions"] for item in items])
    with warnings.catch_warnings(action="ignore"):  # of the very faults that are put in here
        clean = [read_audio(Path(item["audio"]), rate, model.audio_channel) for item in items]
        for name, degrade in conditions(rate, noises).items():
            random = np.random.default_rng(0)
            tracks = [model.invert((degrade(samples, random), rate)) for samples in clean]
            means, stds = np.vstack([t.means for t in tracks]), np.vstack([t.stds for t in tracks])
            metric = TrajectoryError(model.channels)
            metric.update(torch.from_numpy(means), torch.from_numpy(truth))
            held = (abs(means - truth) < ndtri(0.95) * stds)[~np.isnan(truth)]
            scores[name] = float(metric.compute()["rmse"]), float(held.mean())
    return scores
