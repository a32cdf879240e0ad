"""Doing no harm to speech that the model does not know.

A noise that is fitted to a recording can explain its speech better than a model of other talkers
does, and then whole words are erased. The network does not share that fault, and so can tell of it.
Each doubt runs from 0 to 1.
"""

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.etsi import BANDS, C0
from hybrid_ssm.inference.gaussian import LOG_TWO_PI, Gaussian, symmetrize
from hybrid_ssm.tasks.robust_asr.enhancement.environment import NoisySpeech
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.pauses import SPAN

# Each pair is where a doubt begins, and where it is whole. A log power of 1 is 4.3 dB.
GROSS, SLIGHT = (2.3, 3.7), (0.5, 1.3)  # the log power that clear speech has lost
_PAUSE = -4.0, -3.0  # the log energy of the ends, from that of loud speech
_MISFIT = 1.5, 1.75
_SPOKEN, _LOUD = 0.6, 0.8  # quantiles of the level: frames above them are speech, and surely so
_CLEAR, _DROWNED = 0.7, 2.0  # the log power that noise adds to clear speech, and to a pause


def unpaused(opinion: Tensor) -> float:
    """The doubt that a pause lies at each end of the clean log powers ``opinion (T, bands)``."""
    energy = opinion[:, BANDS]
    ends = torch.cat([energy[:SPAN], energy[-SPAN:]]).mean()
    return _doubt(ends - energy.quantile(0.95), _PAUSE)


def erasure(heard: Tensor, kept: Tensor, opinion: Tensor, losses: tuple[float, float]) -> float:
    """The doubt that ``kept`` has the speech which is clear in the network's ``opinion``.

    Both are estimates of the clean log powers ``(T, bands)`` behind those ``heard``.
    """
    spoken = opinion[:, BANDS:] >= opinion[:, BANDS].quantile(_SPOKEN)
    clear = (spoken & (heard - opinion < _CLEAR))[:, :BANDS]
    lost = (opinion - kept)[:, :BANDS][clear].clamp(min=0)
    return _doubt(lost.sum() / max(1, len(lost)), losses)


def noisiest_frames(heard: Tensor, opinion: Tensor) -> Tensor:
    """``(T,)``: the frames that are noise in the network's opinion, or else the nearest to it."""
    added = (heard - opinion)[:, :BANDS].mean(1)
    return added >= added.quantile(0.85).clamp(max=_DROWNED)


def misfit(noisy: NoisySpeech, weights: Tensor, observation: LogAddObservation, y: Tensor) -> float:
    """The doubt that the model, whose components have ``weights (K,)``, knows the voice in ``y``.

    The loud frames' squared innovations average 1 if it does, and the channel is then nearly flat.
    """
    densities = noisy.log_densities(y[y[:, C0] >= y[:, C0].quantile(_LOUD)])
    squares = -2 * (densities + noisy.log_scales) / y.shape[1] - LOG_TWO_PI
    surprise = ((densities + weights.log()).softmax(1) * squares).sum(1).mean()
    colour = (observation.to_bands @ noisy.channel)[:BANDS].std()
    return _doubt(surprise + colour / 2, _MISFIT)


def at_most(noise: Gaussian, bound: Tensor) -> Gaussian:
    """The ``noise``, with no more variance in any direction than the covariance ``bound``."""
    root = torch.linalg.cholesky(bound)
    whiten = root.inverse()
    ratios, axes = torch.linalg.eigh(whiten @ noise.cov @ whiten.T)
    axes = root @ axes
    return Gaussian(noise.mean, symmetrize((axes * ratios.clamp(max=1)) @ axes.T))


def _doubt(value: Tensor, ends: tuple[float, float]) -> float:
    return float(np.interp(float(value), ends, (0, 1)))
