"""The reliability diagram: how often intervals hold the truth, against how often they should."""

import numpy as np
from matplotlib.figure import Figure

from hybrid_ssm.evaluation.metrics import Reliability


def plot_reliability(reliability: Reliability, scales: np.ndarray) -> Figure:
    """Coverage at every level, before and after the calibration by ``scales (channels,)``."""
    levels = np.linspace(0.01, 0.99, 50)
    figure = Figure((4.5, 4.5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="stated level of the interval (%)",
        ylabel="true values inside it (%)",
        xlim=(0, 100),
        ylim=(0, 100),
    )
    axes.plot([0, 100], [0, 100], "k:", linewidth=1, label="ideal")
    for label, factors in {"calibrated": scales, "uncalibrated": np.ones_like(scales)}.items():
        coverage = [100 * reliability.coverage(level, factors) for level in levels]
        axes.plot(100 * levels, coverage, label=label)
    axes.legend(frameon=False)
    return figure
