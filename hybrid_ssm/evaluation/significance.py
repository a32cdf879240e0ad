"""Paired tests of whether one system's trajectories are better than another's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Gain(NamedTuple):
    """By how much the RMSE falls: the ``value``, its 95% interval, and the two-sided ``p``."""

    value: float
    low: float
    high: float
    p: float


def z_score(gains: np.ndarray) -> float:
    """The mean of paired ``gains (N, C)`` over its standard error, were the frames independent.

    Each frame counts with its mean over the channels. NaN is skipped.
    """
    frames = np.nanmean(gains[~np.isnan(gains).all(1)], 1)
    if len(frames) < 2 or not frames.any():
        return 0.0
    with np.errstate(divide="ignore"):
        return float(frames.mean() / frames.std(ddof=1) * np.sqrt(len(frames)))


def paired_bootstrap(
    baseline: np.ndarray,
    errors: np.ndarray,
    lengths: np.ndarray,
    groups: Sequence[str] | None = None,
    draws: int = 2000,
) -> Gain:
    """The gain from the errors ``baseline (N, C)`` to ``errors (N, C)``, by redrawing utterances.

    ``lengths`` divides the frames among the utterances. Those with the same entry in ``groups``,
    such as the takes of a text, are drawn together. The RMSE is taken for each channel and then
    averaged, over the values that are NaN in neither.
    """
    seen = ~np.isnan(baseline + errors)
    numbers: dict[object, int] = {}
    columns = [numbers.setdefault(group, len(numbers)) for group in groups or range(len(lengths))]
    starts, count = np.cumsum(lengths) - lengths, len(numbers)
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), draws)
    weights = np.vstack([np.ones(count), drawn])[:, columns]
    frames, before, after = (
        weights @ np.add.reduceat(np.where(seen, values, 0.0), starts)
        for values in (1.0, baseline**2, errors**2)
    )
    by_channel = (np.sqrt(before) - np.sqrt(after)) / np.sqrt(frames.clip(1))
    gains = by_channel.sum(1) / (frames > 0).sum(1).clip(1)
    rarer = min((gains[1:] <= 0).sum(), (gains[1:] >= 0).sum())
    low, high = np.percentile(gains[1:], [2.5, 97.5]).tolist()
    return Gain(float(gains[0]), low, high, min(1.0, 2 * float(rarer + 1) / (draws + 1)))
