"""Mel-frequency cepstra that do not depend on a recording's level, DC offset or beeps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage, sparse

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.level import running_level, speech_level, without_beeps
from hybrid_ssm.frames import frames, in_blocks, power_spectra
from hybrid_ssm.settings import require

_FLOOR = 1e-7  # of a band's power, as a share of the level of speech


@dataclass(frozen=True)
class MFCC:
    """The acoustic front end.

    Args:
        rate: the sample rate in Hz that audio is converted to.
        window: the length of a frame in seconds.
        shift: the time between frames in seconds.
        cepstra: the number of coefficients, c0 among them.
        deltas: 1 appends their slopes, and 2 their curvatures too.
        filters: the number of mel bands.
        low: where the lowest band starts, in Hz.
        high: where the highest band ends, as a share of half the rate. Resamplers differ above 0.9.
        causal: take the level from the audio so far, not from the whole file. Needs ``deltas`` 0.
    """

    rate: int = 16000
    window: float = 0.036
    shift: float = 0.018
    cepstra: int = 13
    deltas: int = 1
    filters: int = 26
    low: float = 60.0
    high: float = 0.9
    causal: bool = False

    def __post_init__(self) -> None:
        require(1000 <= self.rate <= 192000, "rate", "1,000 to 192,000 Hz", self.rate)
        require(0.004 <= self.window <= 1, "window", "0.004 to 1 seconds", self.window)
        require(0.001 <= self.shift <= 1, "shift", "0.001 to 1 seconds", self.shift)
        require(1 <= self.cepstra <= self.filters, "cepstra", f"1 to {self.filters}", self.cepstra)
        require(self.deltas in (0, 1, 2), "deltas", "0, 1 or 2", self.deltas)
        require(0 < self.high <= 1, "high", "a share of half the rate", self.high)
        require(0 <= self.low < self.high * self.rate / 2, "low", "less than high", self.low)
        require(not (self.causal and self.deltas), "deltas", "0 when causal", self.deltas)

    @property
    def size(self) -> int:
        """The number of features in a frame."""
        return self.cepstra * (1 + self.deltas)

    @property
    def frame(self) -> int:
        """The window in samples."""
        return round(self.window * self.rate)

    @property
    def hop(self) -> int:
        """The shift in samples."""
        return round(self.shift * self.rate)

    def times(self, frames: int, first: int = 0) -> np.ndarray:
        """The centres ``(frames,)`` of the frames from ``first`` on, in seconds."""
        return (self.frame / 2 + self.hop * np.arange(first, first + frames)) / self.rate

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Features ``(T, size)`` of ``samples (N,)``."""
        return self.from_power(self.band_power(samples))

    def from_power(self, power: np.ndarray) -> np.ndarray:
        """Features ``(T, size)`` of a whole recording's `band_power`."""
        if self.causal:
            speech_level(power)  # refuses silence
            return self.running_cepstra(power)[0]
        power = without_beeps(power, self.overlap)
        parts = [self.to_cepstra(power / speech_level(power))]
        for _ in range(self.deltas):
            parts.append(slopes(parts[-1]))
        return np.hstack(parts)

    def band_power(self, samples: np.ndarray) -> np.ndarray:
        """The power ``(T, filters)`` in each band. A frame depends on its own samples alone."""
        if len(samples) < self.frame:
            raise InputError(f"the audio is shorter than one frame of {self.window * 1000:g} ms")
        window = np.hamming(self.frame - 1)

        def bands(block: np.ndarray) -> np.ndarray:
            power = power_spectra(block, window, self._fft_size, remove_mean=True, emphasis=0.97)
            return (self._bands @ power.T).T

        return np.ascontiguousarray(in_blocks(bands, frames(samples, self.frame, self.hop)))

    def to_cepstra(self, power: np.ndarray) -> np.ndarray:
        """Cepstra ``(T, cepstra)`` of band powers ``(T, filters)`` relative to speech's level."""
        return fft.dct(np.log(power + _FLOOR), norm="ortho")[:, : self.cepstra]

    def stretch(self, share: float) -> np.ndarray:
        """The matrix ``(size, size)`` that raises the spectrum of features by a small ``share``.

        A shorter vocal tract does so. The share is of 700 Hz plus the frequency, which makes it
        a shift on the mel scale. The shift fades toward the two ends, and those stay in place.
        """
        bands, spacing = np.arange(self.filters), self._edges[1] - self._edges[0]
        fade = np.sin(np.linspace(0, np.pi, self.filters)) ** 0.5
        sources = (bands - fade * mel(700 * np.expm1(share)) / spacing).clip(0, bands[-1])
        moved = np.maximum(0, 1 - abs(sources[:, None] - bands))
        cosines = fft.dctn(moved, norm="ortho")[: self.cepstra, : self.cepstra]
        return np.kron(np.eye(1 + self.deltas), cosines)

    def running_cepstra(self, power: np.ndarray, state: Any = None) -> tuple[np.ndarray, Any]:
        """Cepstra of ``(T, filters)`` relative to a slowly falling peak, and the next ``state``."""
        levels, after = running_level(power, self.shift, self.overlap, state)
        return self.to_cepstra(power / levels[:, None]), after

    @property
    def overlap(self) -> int:
        """The frames that may hold the edge of a sound, with one more for a fade."""
        return -(-self.frame // self.hop) + 1

    @property
    def _fft_size(self) -> int:
        return 1 << (self.frame - 1).bit_length()

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.linspace(mel(self.low), mel(self.high * self.rate / 2), self.filters + 2)

    @cached_property
    def _bands(self) -> sparse.csr_array:
        # A dense product would leave NumPy's BLAS threads spinning, in the way of torch's.
        edges, bins = self._edges, mel(fft.rfftfreq(self._fft_size, 1 / self.rate))
        distances = abs(bins - edges[1:-1, None]) / (edges[1] - edges[0])
        return sparse.csr_array(np.maximum(0, 1 - distances))


def mel(hertz: np.ndarray | float) -> np.ndarray:
    """Frequencies on the mel scale."""
    return 2595 * np.log10(1 + np.asarray(hertz) / 700)


def slopes(features: np.ndarray, reach: int = 2) -> np.ndarray:
    """Least-squares slopes of ``(T, D)`` over ``reach`` frames each way, the ends repeated."""
    lags = np.arange(-reach, reach + 1)
    return ndimage.correlate1d(features, lags / (lags @ lags), axis=0, mode="nearest")
