"""A hidden trajectory against its targets."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from hybrid_ssm.evaluation.plots import plot_trajectories


def plot_hidden(
    times: np.ndarray,
    channels: list[str],
    means: np.ndarray,
    stds: np.ndarray,
    targets: np.ndarray,
    phones: list[str],
    title: str,
) -> Figure:
    """A panel for each axis of ``(T, n)``, with each frame's phone named above the first."""
    figure = plot_trajectories(times, channels, means, stds, unit="Hz", title=title)
    for axes, target in zip(figure.axes, targets.T, strict=True):
        axes.step(times, target, "k", where="mid", linewidth=1, label="target")
    top = figure.axes[0]
    above = top.get_xaxis_transform()
    for phone, run in itertools.groupby(zip(times, phones, strict=True), lambda pair: pair[1]):
        middle = np.mean([time for time, _ in run])
        top.text(float(middle), 1.03, phone, size=7, ha="center", transform=above, parse_math=False)
    figure.legends.clear()
    figure.legend(*top.get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False)
    return figure
