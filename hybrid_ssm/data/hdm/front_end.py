"""The features of a hidden dynamic model whose state is tied to the resonances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.lpc import taper
from hybrid_ssm.features.lpc_cepstra import band_cepstra, power_spectra
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.voice import PERIODIC, rough_pitch, usual_scale

CEPSTRA = 16

_BLOCK = 2048  # frames whose spectra are held at once


@dataclass(frozen=True)
class ResonanceFrontEnd:
    """LPC ``cepstra`` of the band below ``ceiling`` Hz, and after them the features of ``mfcc``.

    The first show the resonances. The others tell apart what has none there, such as fricatives.
    """

    mfcc: MFCC
    ceiling: float
    cepstra: int

    @property
    def rate(self) -> int:
        """The sample rate that audio is converted to."""
        return self.mfcc.rate

    @property
    def size(self) -> int:
        """The number of features in a frame."""
        return self.cepstra + self.mfcc.size

    def times(self, frames: int) -> np.ndarray:
        """The centres ``(frames,)`` of the frames, in seconds."""
        return self.mfcc.times(frames)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Features ``(T, size)`` of ``samples (N,)``."""
        others, blocks = self.mfcc(samples), []
        frames = sliding_window_view(samples, self.mfcc.frame)[:: self.mfcc.hop]
        for first in range(0, len(frames), _BLOCK):
            block = frames[first : first + _BLOCK].astype(float)
            power = power_spectra((block - block.mean(1, keepdims=True)) * taper(self.mfcc.frame))
            blocks.append(band_cepstra(power, self.rate, [self.ceiling], self.cepstra)[0])
        return np.hstack([np.vstack(blocks), others])


def front_end_of(description: HDMDescription) -> MFCC | ResonanceFrontEnd | None:
    """The one that made these data; tokens have none."""
    if not description["front_end"]:
        return None
    mfcc, lpc = MFCC(**description["front_end"]), description.get("resonances")
    return ResonanceFrontEnd(mfcc, lpc["ceiling"], lpc["cepstra"]) if lpc else mfcc


def talker_scale(recordings: Sequence[np.ndarray], rate: int) -> float:
    """How much higher than a man's the formants are likely to be, going by the median pitch."""
    tracks = [rough_pitch(samples, rate) for samples in recordings]
    voiced = np.concatenate([pitch[periodicity > PERIODIC] for pitch, periodicity in tracks])
    if not len(voiced):
        raise InputError("no voice was found to judge the talker by: set --data.formant_scale")
    return round(float(usual_scale(np.median(voiced))), 2)
