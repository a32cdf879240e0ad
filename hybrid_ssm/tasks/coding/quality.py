"""How close decoded speech is to its original: SNR, segmental SNR and spectral distortion."""

import math

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from hybrid_ssm.frames import centred_frames, in_blocks, power_spectra

CEILING = 120.0  # dB: the SNR of an exact copy

_FRAME = 0.032  # s
_ACTIVE = 1e-4  # of the loudest frame's energy: a frame below it is a pause
_SEGMENT_RANGE = -10.0, 35.0  # dB
_BAND = 8  # bins, which is 250 Hz: wider than the gaps between most voices' harmonics
_DEPTH = 1e-6  # of a frame's strongest band: the floor under both spectra


class SpeechQuality(Metric):
    """Scores in dB for each of several ``versions`` of speech at ``rate``, over all utterances.

    The SNR is that of the summed energies. The other two are means over frames of 32 ms, pauses
    aside: of the SNR held to -10..35 dB, and of the RMS difference in level over 250 Hz bands.
    Silence has no scores.
    """

    sums: Tensor

    def __init__(self, rate: int, versions: list[str]) -> None:
        super().__init__()
        self.size, self.versions = round(_FRAME * rate), versions
        self.add_state("sums", torch.zeros(len(versions), 5, dtype=torch.float64), "sum")

    def update(self, version: str, decoded: np.ndarray, original: np.ndarray) -> None:
        """Add an utterance ``(N,)``."""
        a, b = (
            centred_frames(np.asarray(x, float), self.size, self.size) for x in (decoded, original)
        )
        signal, error = np.square(b).sum(1), np.square(a - b).sum(1)
        active = signal > _ACTIVE * signal.max()
        if not active.any():
            return
        with np.errstate(divide="ignore"):
            segments = (10 * np.log10(signal[active] / error[active])).clip(*_SEGMENT_RANGE)
        heard, said = (in_blocks(self._bands, x[active]) for x in (a, b))
        floor = _DEPTH * said.max(1, keepdims=True)
        distortions = np.sqrt(np.square(10 * np.log10((heard + floor) / (said + floor))).mean(1))
        sums = signal.sum(), error.sum(), segments.sum(), distortions.sum(), active.sum()
        self.sums[self.versions.index(version)] += self.sums.new_tensor(sums)

    def compute(self) -> dict[str, float]:
        scores = {}
        for version, sums in zip(self.versions, self.sums.tolist(), strict=True):
            signal, error, segments, distortion, frames = sums
            if frames:
                snr = 10 * math.log10(signal / error) if error else CEILING
                scores[f"snr/{version}"] = min(snr, CEILING)
                scores[f"segmental_snr/{version}"] = segments / frames
                scores[f"spectral_distortion/{version}"] = distortion / frames
        return scores

    def _bands(self, block: np.ndarray) -> np.ndarray:
        """The power ``(T, bands)`` of frames ``(T, size)``."""
        power = power_spectra(block, np.hamming(self.size + 1)[:-1])[:, 1:]
        return power[:, : power.shape[1] // _BAND * _BAND].reshape(len(block), -1, _BAND).sum(2)
