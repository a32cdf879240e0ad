"""Doing no harm to speech that the model does not know.

A noise that is fitted to a recording can explain its speech better than a model of other talkers
does, and then whole words are erased. So the less the model fits, and the less a pause shows of the
noise, the steadier the noise is taken to be. ``doubt`` runs from 0 to 1.
"""

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.etsi import BANDS, C0
from hybrid_ssm.inference.gaussian import LOG_TWO_PI, Gaussian, symmetrize
from hybrid_ssm.tasks.robust_asr.enhancement.environment import NoisySpeech, steady_noise
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

# Each pair is the value without doubt, and with full doubt.
_WIDTH = 20.0, 1.5  # the noise's variance at the start, over that of a steady noise
_GROWTH = 4.0, 1.0  # and what EM may multiply it by
_MISFIT = 1.5, 1.75
_LOUD = 0.75  # the quantile of the level above which frames are surely speech


def first_guess(noise: Gaussian, observation: LogAddObservation, doubt: float) -> Gaussian:
    """The ``noise`` of the pauses, no wider than ``doubt`` allows."""
    return _at_most(noise, _between(_WIDTH, doubt) * steady_noise(observation))


def restrained(noise: Gaussian, guess: Gaussian, doubt: float) -> Gaussian:
    """EM's ``noise``, no wider beside its first ``guess`` than ``doubt`` allows."""
    return _at_most(noise, _between(_GROWTH, doubt) * guess.cov)


def misfit(noisy: NoisySpeech, weights: Tensor, observation: LogAddObservation, y: Tensor) -> float:
    """The doubt that the model, whose components have ``weights (K,)``, knows the voice in ``y``.

    The loud frames' squared innovations average 1 if it does, and the channel is then nearly flat.
    """
    densities = noisy.log_densities(y[y[:, C0] >= y[:, C0].quantile(_LOUD)])
    squares = -2 * (densities + noisy.log_scales) / y.shape[1] - LOG_TWO_PI
    surprise = ((densities + weights.log()).softmax(1) * squares).sum(1).mean()
    colour = (observation.to_bands @ noisy.channel)[:BANDS].std()
    return float(np.interp(float(surprise + colour / 2), _MISFIT, (0, 1)))


def _between(ends: tuple[float, float], doubt: float) -> float:
    return ends[0] ** (1 - doubt) * ends[1] ** doubt


def _at_most(noise: Gaussian, bound: Tensor) -> Gaussian:
    """The ``noise``, with no more variance in any direction than the covariance ``bound``."""
    root = torch.linalg.cholesky(bound)
    whiten = root.inverse()
    ratios, axes = torch.linalg.eigh(whiten @ noise.cov @ whiten.T)
    axes = root @ axes
    return Gaussian(noise.mean, symmetrize((axes * ratios.clamp(max=1)) @ axes.T))
