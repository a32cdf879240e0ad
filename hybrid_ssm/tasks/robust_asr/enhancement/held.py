"""Finding a held voice: a long vowel, or singing.

The filters and the network know noise as what stays while speech comes and goes, so both take a
held voice for noise. Only its periods tell it apart, and the cepstra do not show those.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from hybrid_ssm.features.etsi import LOG_ENERGY, PERIOD, audible
from hybrid_ssm.features.pitch import PitchTracker

_PERIODIC = 0.7  # the least correlation from one period to the next
_DIP, _SYLLABLE = 1.6, 31  # the log energy, 7 dB, that speech falls by within so many frames
_SPAN, _SHARE = 201, 0.85  # frames, and the share of them that is periodic and has no dip
_EDGE = 21  # frames around a held one, for onsets and changes of note
_RISE = 0.5  # the log energy that speech adds to a hum of its own level


def held_frames(samples: np.ndarray, rate: int, features: np.ndarray) -> np.ndarray:
    """``(T,)``: the frames of a held voice in ``samples (N,)``, which have ``features (T, 14)``."""
    energy = features[:, LOG_ENERGY]
    correlation = PitchTracker(rate, round(PERIOD * rate)).peaks(samples)[1][1 : len(energy) + 1]
    steady = (correlation > _PERIODIC) & (energy > maximum_filter1d(energy, _SYLLABLE) - _DIP)
    # A hum is as steady. But it is the recording's floor, and what rises above it is less periodic.
    above = energy > np.quantile(np.where(audible(features), energy, energy.max()), 0.02) + _RISE
    if (floor := steady & ~above).any():
        spoilt = above & (1 - correlation > 2 * (1 - np.median(correlation[floor])) + 0.03)
        if spoilt.sum() > max(_SYLLABLE / 2, above.sum() / 4):
            steady &= above
    spans = maximum_filter1d(uniform_filter1d(1.0 * steady, _SPAN) > _SHARE, _SPAN)
    return maximum_filter1d(spans & steady, _EDGE)
