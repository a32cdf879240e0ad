"""Figures, for TensorBoard and for files. None of them needs a screen."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hybrid_ssm.files import atomic_write

Z_90 = 1.6449  # standard deviations on each side of a 90% interval


def plot_trajectories(
    times: np.ndarray,
    channels: list[str],
    means: np.ndarray,
    stds: np.ndarray,
    truth: np.ndarray | None = None,
    *,
    unit: str = "mm",
    title: str = "",
) -> Figure:
    """A panel for each channel of ``(T, channels)``: the estimate, its 90% band, and the truth."""
    columns = 1 if len(channels) < 4 else 2
    rows = math.ceil(len(channels) / columns)
    figure = Figure((10, 1 + 1.25 * rows))
    height = figure.get_figheight()
    figure.subplots_adjust(0.08, 0.5 / height, 0.98, 1 - 0.45 / height, 0.2, 0.15)
    for c, channel in enumerate(channels):
        axes = figure.add_subplot(rows, columns, c + 1)
        low, high = means[:, c] - Z_90 * stds[:, c], means[:, c] + Z_90 * stds[:, c]
        axes.fill_between(times, low, high, alpha=0.25, linewidth=0, label="90% interval")
        axes.plot(times, means[:, c], label="estimate")
        if truth is not None:
            axes.plot(times, truth[:, c], "k", linewidth=1, label="truth")
        lowest = c + columns >= len(channels)
        axes.set_ylabel(f"{channel} ({unit})" if unit else channel, parse_math=False)
        axes.set_xlabel("time (s)" if lowest else "")
        axes.tick_params(labelbottom=lowest)
        axes.margins(x=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False)
    figure.text(0.08, 1 - 0.25 / height, title, parse_math=False)
    return figure


def plot_occupancy(shares: np.ndarray) -> Figure:
    """The share ``(K,)`` of the frames that each mode takes, largest first."""
    figure = Figure((6, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="mode, by rank", ylabel="share of frames (%)")
    axes.stairs(100 * np.sort(shares)[::-1], np.arange(len(shares) + 1) + 0.5, fill=True)
    return figure


def plot_bars(series: dict[str, dict[str, float]], across: str, measure: str) -> Figure:
    """Grouped bars: a colour for each of ``series``, and a group for each of their keys."""
    groups = list(dict.fromkeys(group for values in series.values() for group in values))
    figure = Figure((max(6, 0.6 * len(groups)), 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel=across, ylabel=measure, axisbelow=True)
    width = 0.8 / len(series)
    for index, (name, values) in enumerate(series.items()):
        centres = np.arange(len(groups)) - 0.4 + (index + 0.5) * width
        axes.bar(centres, [values.get(group, math.nan) for group in groups], width, label=name)
    axes.set_xticks(range(len(groups)), groups, parse_math=False)
    axes.grid(axis="y", alpha=0.4)
    figure.legend(loc="outside upper right", ncols=min(4, len(series)), frameon=False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=110)
