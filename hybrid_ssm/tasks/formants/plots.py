"""Formant tracks over a spectrogram."""

import numpy as np
from matplotlib.figure import Figure

from hybrid_ssm.evaluation.plots import Z_90
from hybrid_ssm.features.lpc_cepstra import lpc_spectra
from hybrid_ssm.formats.praat_formant import FormantTrack
from hybrid_ssm.frames import centred_frames
from hybrid_ssm.tasks.formants.spectra import RATE

_ROW, _MOST_ROWS = 5, 6  # seconds, and rows: more would be too small to read
_HOP, _WINDOW = 32, 128  # samples: short enough to show formants, and not harmonics
_TOP, _RANGE = 5000, 55  # Hz and dB
_COLOURS = "tab:red", "tab:blue", "tab:green"


def plot_formants(samples: np.ndarray, track: FormantTrack, title: str) -> Figure:
    """Each formant with its 90% band, dotted where nothing was measured, in rows of 5 seconds."""
    duration = len(samples) / RATE
    rows = min(_MOST_ROWS, int(np.ceil(duration / _ROW)))
    shown = min(duration, rows * _ROW)
    emphasised = np.diff(samples[: round(shown * RATE)], prepend=samples[0])
    power = lpc_spectra(centred_frames(emphasised, _WINDOW, _HOP))
    levels = 10 * np.log10(power.T + 1e-30)
    loud, span = max(levels.max(), _RANGE - 300), shown / rows

    figure = Figure((12, 0.8 + 3.2 * rows), layout="constrained")
    for row, columns in enumerate(np.array_split(levels, rows, 1)):
        start, end = row * span, (row + 1) * span
        axes = figure.add_subplot(rows, 1, row + 1, ylabel="frequency (Hz)")
        extent = start, end, 0, RATE / 2
        axes.imshow(
            columns,
            "Greys",
            origin="lower",
            aspect="auto",
            extent=extent,
            vmin=loud - _RANGE,
            vmax=loud,
        )
        near = (track.times > start - track.shift) & (track.times < end + track.shift)
        times, measured = track.times[near], track.power[near] > 0
        for name, colour, mean, std in zip(
            track.channels, _COLOURS, track.means[near].T, track.stds[near].T, strict=True
        ):
            band = mean - Z_90 * std, mean + Z_90 * std
            axes.fill_between(times, *band, color=colour, alpha=0.2, linewidth=0)
            axes.plot(times, mean, ":", color=colour, linewidth=1)
            axes.plot(times, np.where(measured, mean, np.nan), color=colour, label=name.upper())
        axes.set(xlim=(start, end), ylim=(0, _TOP))
    axes.set_xlabel("time (s)")
    part = f", the first {shown:g} s of {duration:.0f}" if shown < duration else ""
    figure.axes[0].set_title(f"{title}{part}", loc="left", parse_math=False)
    handles, note = axes.get_legend_handles_labels(), "with 90% bands; dotted where not measured"
    figure.legend(*handles, loc="outside upper right", ncols=3, frameon=False, title=note)
    return figure
