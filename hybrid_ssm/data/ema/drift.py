"""The slow drift of coil positions from one utterance to the next."""

import numpy as np
from scipy.ndimage import gaussian_filter1d


def drift(means: np.ndarray, training: list[int], span: float) -> np.ndarray:
    """Each utterance's offset ``(N, channels)`` from the average position in training.

    ``means (N, channels)`` are the utterances' mean positions in the order of recording, NaN for a
    lost coil. Only the ``training`` ones are looked at. They are smoothed over about ``span``
    utterances, which keeps the drift and leaves out what is due to the words.
    """
    weights = np.zeros_like(means)
    weights[training] = ~np.isnan(means[training])
    values = np.where(weights > 0, means, 0)
    values -= weights * values.sum(0) / weights.sum(0).clip(1)
    smoothed, mass = (
        gaussian_filter1d(a, span / 2, axis=0, mode="constant") for a in (values, weights)
    )
    return smoothed / mass.clip(1e-6)
