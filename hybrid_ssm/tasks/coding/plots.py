"""Figures of speech coders."""

import numpy as np
from matplotlib.figure import Figure


def plot_envelopes(spectra: np.ndarray, rate: int) -> Figure:
    """The power gains ``(K, bins)`` of a bank's synthesis filters, in the order of their levels."""
    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="frequency (Hz)", ylabel="level of the mode")
    extent = 0, rate / 2, -0.5, len(spectra) - 0.5
    image = axes.imshow(
        10 * np.log10(spectra), aspect="auto", interpolation="none", origin="lower", extent=extent
    )
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.colorbar(image, label="gain (dB)")
    return figure


def plot_errors(original: np.ndarray, versions: dict[str, np.ndarray], rate: int) -> Figure:
    """A waveform ``(N,)``, and on the same scale the error of each version of it."""
    figure = Figure((9, 1 + 1.2 * (1 + len(versions))), layout="constrained")
    curves = {"original": original} | {f"{k}: error": v - original for k, v in versions.items()}
    panels = figure.subplots(len(curves), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (title, curve) in zip(panels, curves.items(), strict=True):
        axes.plot(np.arange(len(curve)) / rate, curve, linewidth=0.5)
        axes.set_title(title, loc="left", fontsize="medium")
        axes.margins(x=0)
    figure.supxlabel("time (s)", fontsize="medium")
    figure.supylabel("amplitude (full scale is 1)", fontsize="medium")
    return figure
