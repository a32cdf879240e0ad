"""A recording's audio channels above its coils, on one time axis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybrid_ssm.frames import centred_frames, hann, power_spectra

_MOST_CHANNELS, _MOST_COILS = 8, 16
_COLUMNS = 2000  # of a waveform
_TOP = 5000  # Hz


def plot_recording(
    title: str,
    sound: np.ndarray,
    rate: float,
    used: Sequence[int],
    times: np.ndarray | None = None,
    coils: dict[str, dict[str, np.ndarray]] | None = None,
    agreement: tuple[np.ndarray, np.ndarray] | None = None,
) -> Figure:
    """Each channel of ``sound (N, C)``, the spectrogram of those ``used``, and each coil's axes.

    ``coils`` hold positions ``(n,)`` at ``times (n,)``. ``agreement`` is a set of lags in seconds,
    and how well sound and coils agree at each.
    """
    shown = dict(list((coils or {}).items())[:_MOST_COILS])
    count = min(sound.shape[1], _MOST_CHANNELS)
    heights = [*[0.7] * count, 1.6, *[0.8] * len(shown), *([1.1] if agreement else [])]
    figure = Figure((11, 1 + sum(heights)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = list(figure.subplots(len(heights), height_ratios=heights))
    if agreement:
        _draw_agreement(panels.pop(), *agreement)
    for c in range(count):
        _draw_waveform(panels[c], sound[:, c], rate, c in used)
        panels[c].set_ylabel(f"audio {c + 1}\n{'read' if c in used else 'left out'}")
    _draw_spectrogram(panels[count], sound[:, used].mean(1), rate)
    for axes, (coil, curves) in zip(panels[count + 1 :], shown.items(), strict=True):
        for axis, positions in curves.items():
            axes.plot(times, positions - np.nanmean(positions), linewidth=1, label=axis)
        axes.set_ylabel(f"{coil}\n(mm)", parse_math=False)
        if any(curves):
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=0)
    end = max(len(sound) / rate, 0 if times is None else times.max(initial=0))
    for axes in panels:
        axes.set_xlim(0, end)
        axes.grid(axis="x", alpha=0.4)
        axes.tick_params(labelbottom=axes is panels[-1])
    panels[-1].set_xlabel("time (s)")
    return figure


def _draw_waveform(axes: Axes, samples: np.ndarray, rate: float, used: bool) -> None:
    starts = np.arange(0, len(samples), 1 + len(samples) // _COLUMNS)
    low, high = (extreme.reduceat(samples, starts) for extreme in (np.minimum, np.maximum))
    axes.fill_between(starts / rate, low, high, color="k" if used else "0.7", linewidth=0.3)


def _draw_spectrogram(axes: Axes, samples: np.ndarray, rate: float) -> None:
    size = max(2, round(0.008 * rate))  # a wide band, which shows formants
    frames = centred_frames(np.diff(samples, prepend=samples[0]), size, size // 2)
    level = 10 * np.log10(power_spectra(frames, hann(size), 2 * size) + 1e-24)
    extent = 0, len(frames) * (size // 2) / rate, 0, rate / 2000
    top = np.percentile(level, 99.9)
    axes.imshow(
        level.T, "Greys", aspect="auto", origin="lower", extent=extent, vmin=top - 55, vmax=top
    )
    axes.set(ylabel="kHz", ylim=(0, min(_TOP, rate / 2) / 1000))


def _draw_agreement(axes: Axes, lags: np.ndarray, shares: np.ndarray) -> None:
    axes.plot(1000 * lags, shares, "k")
    axes.axvline(0, color="0.7")
    axes.margins(x=0)
    label = "lag of the audio behind the coils (ms): the peak belongs near 0"
    axes.set(xlabel=label, ylabel="change\nexplained")
