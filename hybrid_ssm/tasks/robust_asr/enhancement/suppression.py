"""Audio from an estimate of the clean spectra: a gain on each bin of the noisy short-time spectrum.

The speech model gives each mel band's signal-to-noise ratio, which knows nothing of harmonics. The
decision-directed ratio of each bin does, but knows nothing of speech. Their weighted geometric
mean is the prior SNR of the log-spectral amplitude estimator (Ephraim and Malah 1985).
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, special

from hybrid_ssm.pieces import pieces

_HOP, _OVERLAP = 0.008, 4  # seconds between frames, and hops in a window
_PIECE, _CONTEXT = 500, 125  # frames that share a spectrum of the noise, and more on each side
_MEMORY = 0.93  # of the decision-directed ratio
_MODEL = 0.3  # the model's weight in the prior SNR
_LEAST_SNR = 10 ** (-25 / 10)
_LEAST_GAIN = 10 ** (-20 / 20)


class BandRatios(NamedTuple):
    """``log_snr (T, bands)`` of speech to noise, at ``times (T,)`` and ``hertz (bands,)``.

    ``held (T,)`` marks the frames of a held voice, which tell nothing of the noise.
    """

    log_snr: np.ndarray
    held: np.ndarray
    times: np.ndarray
    hertz: np.ndarray


def suppress(samples: np.ndarray, rate: float, ratios: BandRatios) -> np.ndarray:
    """``samples (N,)`` with less noise, neither delayed nor changed in level."""
    hop = round(_HOP * rate)
    window = signal.windows.hann(_OVERLAP * hop, sym=False) ** 0.5
    transform = signal.ShortTimeFFT(window, hop, rate)
    bands = np.interp(transform.f, ratios.hertz, range(len(ratios.hertz)))
    result = np.empty_like(samples)
    for piece in pieces(len(samples), _PIECE * hop, _CONTEXT * hop, "suppressing"):
        part = samples[piece.padded]
        part = np.pad(part, (0, max(0, len(window) - len(part))))
        spectra = transform.stft(part).T
        times = transform.t(len(part)) + piece.padded.start / rate
        rows = np.interp(times, ratios.times, range(len(ratios.times)))
        log_snr = ndimage.map_coordinates(ratios.log_snr, np.meshgrid(rows, bands), order=1).T
        held = ratios.held[rows.round().astype(int)]
        gain = gains(abs(spectra) ** 2, log_snr, held)
        result[piece.own] = transform.istft((gain * spectra).T, k1=len(part))[piece.kept]
    return result


def gains(power: np.ndarray, log_snr: np.ndarray, held: np.ndarray) -> np.ndarray:
    """``(T, bins)``, for the noisy ``power (T, bins)`` and the model's ``log_snr (T, bins)``."""
    weights = special.expit(-log_snr) ** 4 + 1e-30
    noise = (weights * power)[~held].sum(0) / weights.sum(0)
    noise = ndimage.uniform_filter1d(noise, 3).clip(0) + 1e-30
    posterior = power / noise + 1e-10
    directed = np.sqrt(_directed(posterior) * _directed(posterior[::-1])[::-1])
    prior = np.exp(_MODEL * log_snr) * directed ** (1 - _MODEL)
    return log_spectral_gain(np.maximum(prior, _LEAST_SNR), posterior).clip(_LEAST_GAIN, 1)


def log_spectral_gain(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """``exp E[log |speech|] / |noisy|``, from the ``prior`` and ``posterior`` SNR of a bin::

    gain = w exp(E1(w posterior) / 2)        w = prior / (1 + prior)
    """
    wiener = prior / (1 + prior)
    return wiener * np.exp(special.exp1(wiener * posterior) / 2)


def _directed(posterior: np.ndarray) -> np.ndarray:
    """The decision-directed prior SNR (Ephraim and Malah 1984), from ``posterior (T, bins)``::

    prior[t] = a gain[t-1]^2 posterior[t-1] + (1 - a) max(posterior[t] - 1, 0)
    """
    prior = (1 - _MEMORY) * np.maximum(posterior - 1, 0) + _LEAST_SNR
    for t in range(1, len(prior)):
        wiener = prior[t - 1] / (1 + prior[t - 1])
        prior[t] += _MEMORY * wiener**2 * posterior[t - 1]
    return prior
