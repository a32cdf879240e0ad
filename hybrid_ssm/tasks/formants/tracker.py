"""Formants with no ceiling to choose: a mixture of smoothers for vocal tracts of many sizes."""

from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.bandwidth import bandwidth
from hybrid_ssm.features.lpc_cepstra import band_cepstra
from hybrid_ssm.features.pitch import usual_scale
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_audio
from hybrid_ssm.formats.praat_formant import FormantTrack
from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.nn.resonances import lowest_resonances
from hybrid_ssm.pieces import pieces
from hybrid_ssm.tasks.formants.spectra import HOP, RATE, WINDOW, Spectra, analyse
from hybrid_ssm.tasks.formants.vocal_tract import CEPSTRA, VocalTract, smooth

CHANNELS = ["f1", "f2", "f3"]

_SCALES = np.array([0.86, 0.95, 1.05, 1.15, 1.25, 1.35, 1.45])  # from a tall man to a small child
_PIECE, _CONTEXT = 1500, 100  # frames
_LEAST_BAND = 3200.0  # Hz
_SENTENCE = 200  # frames: in less, a dark vowel can pass for a narrow band
_TEMPERING = 0.1  # of the log-likelihoods, since neighbouring frames repeat the model's errors
_CONTRAST = 0.45  # half the precision of i c[i] in a flat spectrum
_PITCH_WEIGHT, _PITCH_SPREAD, _PITCH_TAILS = 0.15, 0.07, 4
_CROWDED, _CROWDING = (150, 300), 1.5  # F2 - F1 in a man, in Hz, and the most that it costs
_SWITCH = 3e-4  # the probability of each other size in the next frame
_CALIBRATION = 0.9  # of the smoother's deviations, for 90% intervals that hold 90% of real vowels
_MASKED = 0.1  # the deviation of a formant that noise covers, as a share of its frequency
_NEAR_CEILING = 0.88, 1.0  # shares of the band, over which a formant comes to count as covered
_HARMONIC_BIAS = (140, 400), (0, 65)  # pitches, and the deviations of F1 that they add, in Hz


def track_formants(audio: Audio, audio_channel: AudioChannel = None) -> FormantTrack:
    """F1, F2 and F3 every 10 ms with their standard deviations, in Hz.

    Through silence and frication the tracks go on, and their deviations grow.

    Args:
        audio: a file, or ``(samples, sample_rate)``.
        audio_channel: the channel that holds the speech, from 1, or ``"mean"``; by default it is
            found.
    """
    name = audio_name(audio)
    with naming(name):
        return track_samples(read_audio(audio, RATE, audio_channel), name)


def track_samples(samples: np.ndarray, name: object) -> FormantTrack:
    """`track_formants` for ``samples (N,)`` at `RATE`. Warnings call them ``name``."""
    if len(samples) < WINDOW:
        raise InputError(f"the audio is shorter than one frame of {1000 * WINDOW // RATE} ms")
    band, count = bandwidth(samples, RATE), -(-len(samples) // HOP)
    tracts = _tracts(max(band, _LEAST_BAND))
    estimates, power = np.empty((3, count, len(CHANNELS))), np.empty(count)
    for piece in pieces(count, _PIECE, _CONTEXT, "Tracking"):
        spectra = analyse(samples[piece.padded.start * HOP : piece.padded.stop * HOP])
        estimates[:, piece.own] = _estimate(tracts, spectra)[:, piece.kept]
        power[piece.own] = spectra.intensity[piece.kept]
    if not power.any():
        warn_of(name, "no voice was found, so the tracks measure nothing")
    elif band < _LEAST_BAND and count > _SENTENCE:
        warn_of(name, f"it holds nothing above {band:.0f} Hz, so F3 may be out of reach")
    means, stds, bandwidths = estimates
    times, shift = (np.arange(count) + 0.5) * HOP / RATE, HOP / RATE
    return FormantTrack(
        times, list(CHANNELS), means, stds, "Hz", bandwidths=bandwidths, power=power, shift=shift
    )


@lru_cache(8)
def _tracts(band: float) -> list[VocalTract]:
    return [VocalTract(scale, band) for scale in _SCALES]


def _estimate(tracts: list[VocalTract], spectra: Spectra) -> np.ndarray:
    """``(3, T, 3)``: the formants, their standard deviations and their bandwidths."""
    y = band_cepstra(spectra.power, RATE, [tract.ceiling for tract in tracts], CEPSTRA)
    posterior = smooth(tracts, y, spectra.weights)
    rates = np.array([tract.rate for tract in tracts])[:, None, None]
    f, b, variances = lowest_resonances(
        posterior.means.numpy(), posterior.variances.numpy(), 1, len(CHANNELS)
    )
    f, b, stds = rates * f, rates * b, rates * np.sqrt(variances)
    log_likelihoods = posterior.frame_log_likelihoods.numpy()
    shares = _size_probabilities(y, log_likelihoods, f, spectra)[..., None]
    means = (shares * f).sum(0)
    variances = (shares * ((_CALIBRATION * stds) ** 2 + (f - means) ** 2)).sum(0)
    variances += _unmodelled(means, spectra, tracts[-1].ceiling)
    return np.stack([means, np.sqrt(variances), (shares * b).sum(0)])


def _unmodelled(formants: np.ndarray, spectra: Spectra, ceiling: float) -> np.ndarray:
    """Variances ``(T, 3)`` for the errors that the smoothers cannot know of."""
    # Where noise covers a formant, or the recording's band ends below it, they follow another peak.
    bins = np.rint(formants / (RATE / 2) * (spectra.masking.shape[1] - 1)).astype(int)
    masking = np.take_along_axis(spectra.masking, bins, 1)
    masking = np.maximum(masking, np.interp(formants / ceiling, _NEAR_CEILING, [0, 1]))
    variances = (_MASKED * formants * masking) ** 2
    # In a high voice, linear prediction draws F1 toward the nearest harmonic.
    pitch = ndimage.median_filter(np.nan_to_num(spectra.pitch), 5)
    variances[:, 0] += np.interp(pitch, *_HARMONIC_BIAS) ** 2
    return variances * spectra.weights[:, None]


def _size_probabilities(
    y: np.ndarray, log_likelihoods: np.ndarray, formants: np.ndarray, spectra: Spectra
) -> np.ndarray:
    """``(S, T)``, from a Markov chain over the sizes, so that talkers may take turns.

    Each size sees its own band, and a band without peaks is easy to explain. So a size is judged
    against a flat spectrum, for which ``i c[i]`` is white noise. The pitch adds a weak opinion::

        evidence = tempering (log p(y | size) - log p(y | flat)) + weight log p(size | pitch)
    """
    weights, voiced = spectra.weights, ~np.isnan(spectra.pitch)
    peaks = np.square(y[..., 2:]) @ np.arange(3.0, CEPSTRA + 1) ** 2
    evidence = _TEMPERING * (log_likelihoods + _CONTRAST * weights * peaks)
    # Too long a tract has a resonance to spare, and fits it to a second harmonic within F1.
    apart = (formants[..., 1] - formants[..., 0]) / _SCALES[:, None]
    evidence -= np.interp(apart, _CROWDED, [_CROWDING, 0])
    usual = usual_scale(ndimage.median_filter(spectra.pitch[voiced], 9))
    gaps = np.log(_SCALES[:, None] / usual) / _PITCH_SPREAD
    # Student's density, since men can speak high, and a pitch can be wrong by an octave.
    evidence[:, voiced] -= _PITCH_WEIGHT * (_PITCH_TAILS + 1) / 2 * np.log1p(gaps**2 / _PITCH_TAILS)
    S = len(_SCALES)
    transition = _SWITCH + (1 - S * _SWITCH) * np.eye(S)
    emissions = torch.from_numpy((weights * evidence).T)[None]
    return forward_backward(emissions, transition, np.full(S, 1 / S)).probs[0].numpy().T
