"""Adding noise to speech by Aurora2's rule. Samples are at 8 kHz, with full scale at 1."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import require

RATE = 8000

_G712_GAIN = 0.69529625
_G712_SECTIONS = [
    [1, 1.9714084, 1, 1, 1.5681495, 0.69044531],
    [1, -1.9930131, 1, 1, -1.797044, 0.8301293],
]
_MARGIN = 15.9  # dB by which P.56's active level exceeds the threshold of activity


def g712(samples: np.ndarray) -> np.ndarray:
    """``samples (N,)`` through the telephone band of ITU-T G.712."""
    return _G712_GAIN * signal.sosfilt(_G712_SECTIONS, samples)


def active_level(samples: np.ndarray, rate: int = RATE) -> float:
    """The level of ``samples (N,)`` while there is speech, in dB of full scale, by ITU-T P.56."""
    samples = np.asarray(samples, float)
    decay, hangover = np.exp(-1 / (0.03 * rate)), round(0.2 * rate)
    envelope = signal.lfilter([(1 - decay) ** 2], [1, -2 * decay, decay**2], abs(samples))
    held = ndimage.maximum_filter1d(envelope, hangover + 1, mode="constant", origin=hangover // 2)
    thresholds = 2.0 ** np.arange(-15, 0)
    active = np.array([np.count_nonzero(held >= threshold) for threshold in thresholds])
    levels = 10 * np.log10(samples @ samples / active[active > 0])
    excess = levels - 20 * np.log10(thresholds[active > 0]) - _MARGIN
    if not len(excess) or excess[0] <= 0:
        raise InputError("the speech is silent, or too faint to have an active level")
    # An isolated click keeps above the margin at every threshold that it reaches.
    above = int(np.argmax(excess <= 0)) or len(excess) - 1
    return float(np.interp(0, excess[[above, above - 1]], levels[[above, above - 1]]))


def mix(
    speech: np.ndarray,
    noise: np.ndarray,
    snr: float,
    start: int = 0,
    channel: Callable[[np.ndarray], np.ndarray] = g712,
    filtered: bool = False,
) -> np.ndarray:
    """``speech (N,)`` with the ``noise`` from sample ``start`` on, at ``snr`` dB.

    Both levels are measured through G.712, and both signals go through ``channel``. Speech that is
    ``filtered`` already, as Aurora2's is, is taken as it comes. A short noise repeats.
    """
    require(bool(np.isfinite(snr)), "snr", "a number of decibels", snr)
    if not len(speech) or not len(noise):
        raise InputError("the speech or the noise holds no samples")
    cut = (start + np.arange(len(speech))) % len(noise)
    power = np.square(g712(noise)[cut]).mean()
    if not power > 1e-20:
        raise InputError("the noise is silent")
    level = active_level(speech if filtered else g712(speech))
    gain = 10 ** ((level - snr) / 20) / np.sqrt(power)
    mixed = (speech if filtered else channel(speech)) + gain * channel(noise)[cut]
    return mixed / max(1, abs(mixed).max())
