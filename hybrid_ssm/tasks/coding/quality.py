"""How close decoded speech is to its original: SNR, segmental SNR and spectral distortion."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

CEILING = 120.0  # dB: the SNR of an exact copy

_FRAME = 0.032  # s
_ACTIVE = 1e-4  # of the loudest frame's energy: a frame below it is a pause
_SEGMENT_RANGE = -10.0, 35.0  # dB
_BAND = 8  # bins, which is 250 Hz: wider than the gaps between most voices' harmonics
_DEPTH = 1e-6  # of a frame's strongest band: the floor under both spectra
_BLOCK = 4096  # frames whose spectra are held at once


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

    def update(self, version: str, decoded: Tensor, original: Tensor) -> None:
        """Add an utterance ``(N,)``."""
        a, b = (
            torch.nn.functional.pad(x.to(self.sums), (0, -len(x) % self.size)).view(-1, self.size)
            for x in (decoded, original)
        )
        signal, error = b.square().sum(1), (a - b).square().sum(1)
        active = signal > _ACTIVE * signal.max()
        segments = (10 * (signal / error)[active].log10()).clamp(*_SEGMENT_RANGE)
        blocks = active.nonzero()[:, 0].split(_BLOCK) if active.any() else []
        distortion = sum(self._distortions(a[rows], b[rows]).sum() for rows in blocks)
        sums = signal.sum(), error.sum(), segments.sum(), distortion, active.sum()
        self.sums[self.versions.index(version)] += self.sums.new_tensor([float(s) for s in sums])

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

    def _distortions(self, decoded: Tensor, original: Tensor) -> Tensor:
        """``(T,)`` in dB, for frames ``(T, size)``."""
        window = torch.hamming_window(self.size).to(original)
        power = torch.fft.rfft(torch.stack([decoded, original]) * window).abs().square()
        bands = power[..., 1:].unfold(2, _BAND, _BAND).sum(3)
        levels = 10 * (bands + _DEPTH * bands[1].amax(1, keepdim=True)).log10()
        return (levels[0] - levels[1]).square().mean(1).sqrt()
