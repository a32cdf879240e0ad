"""Pictures of spectra over time."""

import numpy as np
from matplotlib.figure import Figure

_COLUMNS = 3000  # more frames than this are averaged in runs
_RANGE = 70  # dB between the colours at the ends of the scale


def plot_spectra(
    spectra: dict[str, np.ndarray], centres: np.ndarray, period: float, title: str = ""
) -> Figure:
    """A panel for each of the named ``spectra (T, bands)`` in dB, all on one colour scale.

    The bands are at ``centres (bands,)`` in Hz, and the frames ``period`` seconds apart.
    """
    figure = Figure((10, 0.8 + 2 * len(spectra)), layout="constrained")
    panels = figure.subplots(len(spectra), sharex=True, squeeze=False)[:, 0]
    top = max(float(values.max()) for values in spectra.values())
    for axes, (name, values) in zip(panels, spectra.items(), strict=True):
        starts = np.arange(0, len(values), 1 + len(values) // _COLUMNS)
        shown = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]
        extent = (0, len(values) * period, -0.5, len(centres) - 0.5)
        image = axes.imshow(
            shown.T,
            "magma",
            vmin=top - _RANGE,
            vmax=top,
            aspect="auto",
            origin="lower",
            extent=extent,
        )
        axes.set_yticks(range(1, len(centres), 4), [f"{hertz:.0f}" for hertz in centres[1::4]])
        axes.set_ylabel("frequency (Hz)")
        axes.set_title(name, loc="left")
    panels[-1].set_xlabel("time (s)")
    figure.colorbar(image, ax=panels, label="level in the band (dB)")
    figure.suptitle(title, parse_math=False)
    return figure
