"""Whether audio and articulography are in step."""

from collections.abc import Sequence

import numpy as np

from hybrid_ssm.data.ema.trajectories import resample
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.formats.articulography.recording import Articulation

_FRONT_END = MFCC(cepstra=6, deltas=0)
_REACH = 28  # frames each way: half a second
_CUTOFF = 20.0  # Hz

LAGS = _FRONT_END.shift * np.arange(-_REACH, _REACH + 1)  # seconds by which the audio is late


def changes(power: np.ndarray, track: Articulation, channels: list[str]) -> np.ndarray:
    """The steps ``(T, 6 + channels)`` of the cepstra of ``power (T, bands)``, then of the coils."""
    positions = resample(track, channels, _FRONT_END.times(len(power)), _CUTOFF)
    both = np.hstack([_FRONT_END.from_power(power), positions])
    return np.nan_to_num(both[2:] - both[:-2])


def agreement(recordings: Sequence[np.ndarray]) -> np.ndarray:
    """The share of the spectrum's `changes` that the coils' explain linearly, at each of `LAGS`.

    That is the mean square of their canonical correlations, |X' Y|^2 / 6 with X and Y orthonormal.
    """
    padded = [np.pad(steps, ((0, _REACH), (0, 0))) for steps in recordings]
    sound, coils = map(_orthonormal, np.hsplit(np.vstack(padded), [_FRONT_END.size]))
    shifted = (np.roll(coils, lag, 0) for lag in range(-_REACH, _REACH + 1))
    return np.array([np.square(sound.T @ later).sum() for later in shifted]) / _FRONT_END.size


def clear_lag(shares: np.ndarray) -> float | None:
    """The lag in seconds at which `agreement` peaks, if it has a clear peak."""
    return float(LAGS[shares.argmax()]) if shares.max() > 2 * np.median(shares) else None


def _orthonormal(values: np.ndarray) -> np.ndarray:
    U, S, _ = np.linalg.svd(values, full_matrices=False)
    return U[:, 1e-3 * S.max(initial=0) < S]
