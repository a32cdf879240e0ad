"""A hidden trajectory against its targets, and the vowels' targets as a chart."""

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


def plot_vowels(names: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Figure:
    """F1 and F2 of ``targets (V, n)``, with front vowels at the left and close ones at the top."""
    figure = Figure((7, 5.5), layout="constrained")
    axes = figure.add_subplot(xlabel="F2 (Hz)", ylabel="F1 (Hz)", title="The vowels' targets")
    paths = np.stack([start[:, :2], targets[:, :2]])
    axes.plot(paths[..., 1], paths[..., 0], color="0.85", linewidth=1)
    axes.plot(start[:, 1], start[:, 0], ".", color="0.7", label="start")
    axes.plot(targets[:, 1], targets[:, 0], "o", color="tab:blue", label="learned")
    for name, (f1, f2) in zip(names, targets[:, :2], strict=True):
        axes.annotate(name, (f2, f1), (5, 4), textcoords="offset points", parse_math=False)
    axes.invert_xaxis()
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower left")
    return figure
