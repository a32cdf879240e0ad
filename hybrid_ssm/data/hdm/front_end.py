"""The features of a hidden dynamic model whose state is tied to the resonances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.lpc_cepstra import band_cepstra, lpc_spectra
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.pitch import talker_pitch, usual_scale
from hybrid_ssm.frames import frames, in_blocks

CEPSTRA = 16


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
        others = self.mfcc(samples)
        cepstra = in_blocks(self._cepstra, frames(samples, self.mfcc.frame, self.mfcc.hop))
        return np.hstack([cepstra, others])

    def _cepstra(self, block: np.ndarray) -> np.ndarray:
        power = lpc_spectra(block.astype(float), remove_mean=True)
        return band_cepstra(power, self.rate, [self.ceiling], self.cepstra)[0]


def front_end_of(description: HDMDescription) -> MFCC | ResonanceFrontEnd | None:
    """The one that made these data; tokens have none."""
    if not description["front_end"]:
        return None
    mfcc, lpc = MFCC(**description["front_end"]), description.get("resonances")
    return ResonanceFrontEnd(mfcc, lpc["ceiling"], lpc["cepstra"]) if lpc else mfcc


def talker_scale(recordings: Sequence[np.ndarray], rate: int) -> float:
    """How much higher than a man's the formants are likely to be, going by the median pitch."""
    pitch = np.concatenate([talker_pitch(samples, rate) for samples in recordings])
    if np.isnan(pitch).all():
        raise InputError("no voice was found to judge the talker by: set --data.formant_scale")
    return round(float(usual_scale(np.nanmedian(pitch))), 2)
