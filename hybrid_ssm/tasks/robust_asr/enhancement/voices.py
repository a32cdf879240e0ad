"""Other voices and microphones, made from the features of those that training has."""

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.etsi import BANDS
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.suppression import interpolate

_WARP, _KNEE = 2.0, 10  # the largest shift in bands, and the band from which it is whole
_RIPPLES, _RIPPLE_STD, _LEVEL_STD = 4, 0.4, 0.5  # cosines across the bands; in log power


def perturb(x: Tensor, observation: LogAddObservation, rng: np.random.Generator) -> Tensor:
    """The features ``x (T, n)`` from a vocal tract of another length, through another filter.

    The first is a shift along the mel axis (Jaitly and Hinton 2013).
    """
    power, bands = (x @ observation.to_bands.T).numpy(force=True), np.arange(BANDS)
    shift = rng.uniform(-_WARP, _WARP) * np.minimum((bands + 1) / _KNEE, 1)
    cosines = np.cos(np.pi * np.outer(np.arange(_RIPPLES) + 1, bands + 0.5) / BANDS)
    response = rng.normal(0, _RIPPLE_STD, _RIPPLES) @ cosines
    power[:, :BANDS] = interpolate(power[:, :BANDS].T, bands, bands + shift).T + response
    return torch.from_numpy(power + rng.normal(0, _LEVEL_STD)).to(x) @ observation.from_bands.T
