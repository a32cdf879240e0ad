"""From an articulograph's samples to one position for each acoustic frame."""

import numpy as np
from scipy import signal

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.recording import Articulation
from hybrid_ssm.settings import suggestion

_LONGEST_BRIDGE = 0.05  # seconds of dropout that a straight line may stand in for


def resample(
    track: Articulation,
    channels: list[str],
    times: np.ndarray,
    cutoff: float,
    bridge: float = _LONGEST_BRIDGE,
) -> np.ndarray:
    """The named channels, low-passed at ``cutoff`` Hz, at ``times (T,)``: ``(T, channels)``.

    A channel is NaN where the recording has ended, and in its own dropouts of over ``bridge`` s.
    """
    raw = track.positions[:, require_channels(track, channels)]
    present = ~np.isnan(raw)
    known = np.zeros((len(times), len(channels)), bool)
    period = 1 / track.rate
    grid = _even_times(track.times, period)
    bridged = np.zeros((len(grid), len(channels)))
    for c in np.flatnonzero(present.any(0)):
        seen = track.times[present[:, c]]
        bridged[:, c] = np.interp(grid, seen, raw[present[:, c], c])
        after = np.searchsorted(seen, times).clip(0, len(seen) - 1)
        gap = seen[after] - seen[(after - 1).clip(0)]
        inside = (times >= seen[0] - period) & (times <= seen[-1] + period)
        known[:, c] = inside & (gap <= bridge + period)
    if cutoff < 0.5 / period:
        low_pass = signal.butter(4, cutoff, fs=1 / period, output="sos")
        reach = min(len(grid) - 1, round(3 / (cutoff * period)))
        bridged = signal.sosfiltfilt(low_pass, bridged, axis=0, padlen=reach)
    sampled = np.column_stack([np.interp(times, grid, column) for column in bridged.T])
    return np.where(known, sampled, np.nan)


def require_channels(track: Articulation, channels: list[str]) -> list[int]:
    """The column of each of these channels, in any letter case."""
    columns = [name.casefold() for name in track.channels]
    for name in channels:
        if name.casefold() not in columns:
            raise InputError(f"it has no channel {name!r}; {suggestion(name, track.channels)}")
    return [columns.index(name.casefold()) for name in channels]


def _even_times(times: np.ndarray, period: float) -> np.ndarray:
    """With the frames that a recorder dropped put back, since the filter takes steps as equal."""
    # A long gap needs only enough frames for the filter to forget its other side.
    steps = np.round(np.diff(times) / period).clip(1, 50).astype(int)
    places = np.append(0, steps.cumsum())
    return np.interp(np.arange(places[-1] + 1), places, times)
