"""What makes a recording unlike any speech that a model has learned from."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hybrid_ssm.features.bandwidth import missing_band
from hybrid_ssm.features.level import without_beeps
from hybrid_ssm.features.mfcc import MFCC

_SYLLABLES = 10.0  # dB by which speech swells, at the least, in some part of the spectrum
# Above this share of the peak, speech has less than this share of its samples. The lower level is
# for clipped audio that has been resampled, and so overshoots.
_PILES = {0.85: 0.05, 0.65: 0.15}
_SAMPLES = 10**6  # that are enough to judge by


def audio_faults(samples: np.ndarray, rate: int, bandwidth: float | None) -> list[str]:
    """What to warn of in ``samples (N,)``, for a model whose corpus went up to ``bandwidth`` Hz."""
    if swell(samples, rate) < _SYLLABLES:
        return ["no speech stands out from the background: the results mean little"]
    band = missing_band(samples, rate, bandwidth)
    clipped = "the audio is heavily clipped: expect larger errors" if is_clipped(samples) else None
    return [fault for fault in (band, clipped) if fault]


def swell(samples: np.ndarray, rate: int) -> float:
    """By how many dB the loudest sounds exceed the quiet ones, in the best of four bands.

    Clicks, beeps and digital silence do not count. Infinite for audio too short to tell by.
    """
    front_end = MFCC(rate, window=0.032, shift=0.032, filters=24)
    if len(samples) < 12 * front_end.frame:
        return np.inf
    power = without_beeps(front_end.band_power(samples), front_end.overlap)
    bands = power[power.any(1)].reshape(-1, 4, 6).sum(2)
    if len(bands) < 3:
        return 0.0
    lasting = np.median(sliding_window_view(bands, 3, axis=0), -1) + 1e-6 * bands.mean()
    return float(10 * np.log10(lasting.max(0) / np.percentile(lasting, 10, axis=0)).max())


def is_clipped(samples: np.ndarray) -> bool:
    """Whether samples pile up at either extreme, as they still do after resampling or coding."""
    some = samples[:: len(samples) // _SAMPLES + 1]
    some = some - np.median(some)
    low, high = np.quantile(some, [0.001, 0.999])
    return any(np.mean((some < k * low) | (some > k * high)) > most for k, most in _PILES.items())
