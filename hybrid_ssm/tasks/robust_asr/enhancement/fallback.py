"""When to fall back on the network's estimate, so that unknown speech comes to no harm.

A noise that is fitted to a recording can explain its speech better than a model of other talkers
does, and then the filters erase whole words. The network does not, so its estimate shows when they
have. Each score here is a weight in a blend, from 0 (all is well) to 1.

Log powers are ``(T, 24)``, of the mel bands and then of the whole: those ``heard``, and the clean
ones as the ``network`` or the ``filters`` estimate them. A log power of 1 is 4.3 dB.
"""

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.etsi import BANDS, C0
from hybrid_ssm.inference.gaussian import LOG_TWO_PI, Gaussian, symmetrize
from hybrid_ssm.tasks.robust_asr.enhancement.environment import NoisySpeech
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.pauses import SPAN

# Each pair is the values at which a score leaves 0, and reaches 1.
GROSS, SLIGHT = (2.3, 3.7), (0.5, 1.3)  # the log power that clear speech has lost
_PAUSE = -4.0, -3.0  # the log energy of the ends, from that of loud speech
_UNFAMILIAR = 1.5, 1.75  # the mean squared innovation, plus half the spread of the channel's gains
_SPOKEN, _LOUD = 0.6, 0.8  # quantiles of the level: frames above them are speech, and surely so
_CLEAR, _DROWNED = 0.7, 2.0  # the log power that noise adds to clear speech, and to a pause


def lacks_pauses(network: Tensor) -> float:
    """The score for speech at the ends, from which the filters took their noise."""
    energy = network[:, BANDS]
    ends = torch.cat([energy[:SPAN], energy[-SPAN:]]).mean()
    return _score(ends - energy.quantile(0.95), _PAUSE)


def erased_speech(
    heard: Tensor, filters: Tensor, network: Tensor, ends: tuple[float, float]
) -> float:
    """The score for power that the filters lost, where the network finds speech clear of noise."""
    spoken = network[:, BANDS:] >= network[:, BANDS].quantile(_SPOKEN)
    clear = (spoken & (heard - network < _CLEAR))[:, :BANDS]
    losses = (network - filters)[:, :BANDS][clear].clamp(min=0)
    return _score(losses.sum() / max(1, len(losses)), ends)


def unfamiliar_voice(
    noisy: NoisySpeech, weights: Tensor, observation: LogAddObservation, y: Tensor
) -> float:
    """The score for a voice in ``y (T, n)`` unlike the model's components of ``weights (K,)``.

    For a familiar one, the loud frames' squared innovations average 1 and the channel is near flat.
    """
    densities = noisy.log_densities(y[y[:, C0] >= y[:, C0].quantile(_LOUD)])
    squares = -2 * (densities + noisy.log_scales) / y.shape[1] - LOG_TWO_PI
    mean_square = ((densities + weights.log()).softmax(1) * squares).sum(1).mean()
    colour = (observation.to_bands @ noisy.channel)[:BANDS].std()
    return _score(mean_square + colour / 2, _UNFAMILIAR)


def noisiest_frames(heard: Tensor, network: Tensor) -> Tensor:
    """``(T,)``: the frames that the network takes for noise, or else those nearest to it."""
    added = (heard - network)[:, :BANDS].mean(1)
    return added >= added.quantile(0.85).clamp(max=_DROWNED)


def at_most(noise: Gaussian, bound: Tensor) -> Gaussian:
    """The ``noise``, with no more variance in any direction than the covariance ``bound``."""
    root = torch.linalg.cholesky(bound)
    whiten = root.inverse()
    ratios, axes = torch.linalg.eigh(whiten @ noise.cov @ whiten.T)
    axes = root @ axes
    return Gaussian(noise.mean, symmetrize((axes * ratios.clamp(max=1)) @ axes.T))


def _score(value: Tensor, ends: tuple[float, float]) -> float:
    return float(np.interp(float(value), ends, (0, 1)))
