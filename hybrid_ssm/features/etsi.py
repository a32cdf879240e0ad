"""The front end of ETSI ES 201 108, without its compression."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import linalg, signal

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.mfcc import mel
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.raw import ByteOrder, read_any_audio
from hybrid_ssm.formats.audio.reader import Audio, read_audio
from hybrid_ssm.formats.tables.htk import Parameters, is_htk, read_htk
from hybrid_ssm.frames import frames, power_spectra
from hybrid_ssm.settings import require

KIND, PERIOD = "MFCC_E_0", 0.01  # of the features, as HTK names them
SIZE, C0, LOG_ENERGY = 14, 12, 13  # a frame is c1 .. c12, c0, log energy
BANDS = 23
HTK_SUFFIXES = (".htk", ".mfc", ".mfcc", ".fea", ".cep")

_FRAMING = {8000: (200, 80, 256), 11000: (256, 110, 256), 16000: (400, 160, 512)}
_BLOCK = 2048  # frames whose spectra are held at once
_FLOOR, _EMPHASIS = np.exp(-50), 0.97


@dataclass(frozen=True)
class ETSI:
    """The standard's mel cepstra: c1 to c12, c0 and the log energy, every 10 ms.

    Args:
        rate: the sample rate in Hz that audio is converted to: 8000, 11000 or 16000.
        spectrum: what the mel filters add up. The standard takes magnitudes.
    """

    rate: int = 8000
    spectrum: Literal["magnitude", "power"] = "magnitude"

    def __post_init__(self) -> None:
        require(self.rate in _FRAMING, "rate", "8000, 11000 or 16000", self.rate)
        known = self.spectrum in ("magnitude", "power")
        require(known, "spectrum", "magnitude or power", self.spectrum)

    def __str__(self) -> str:
        return f"{self.spectrum} spectra at {self.rate} Hz"

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Features ``(T, 14)`` of ``samples (N,)`` whose full scale is 1."""
        frame, hop, size = _FRAMING[self.rate]
        if len(samples) < frame:
            raise InputError(f"the audio is shorter than one frame of {frame} samples")
        held, state, blocks = np.zeros(1), np.zeros(1), []
        for first in range(0, len(samples), _BLOCK * hop):
            block = 32768.0 * samples[first : first + _BLOCK * hop].astype(float)
            block, state = signal.lfilter([1, -1], [1, -0.999], block, zi=state)
            held = np.concatenate([held, block])
            if len(held) <= frame:
                break
            # Each frame comes with the sample before it, for the pre-emphasis.
            x = frames(held, frame + 1, hop)
            power = power_spectra(x, np.hamming(frame), size, emphasis=_EMPHASIS)
            bands = power ** (self._exponent / 2) @ self._filters
            sums = np.column_stack([bands, np.square(x[:, 1:]).sum(1)])
            blocks.append(np.log(np.maximum(sums, _FLOOR)) @ self._cosines.T)
            held = held[len(x) * hop :]
        return np.vstack(blocks)

    def read(
        self, source: Audio, byte_order: ByteOrder = None, channel: AudioChannel = None
    ) -> np.ndarray:
        """Features ``(T, 14)`` of audio, with a header or raw, or from an HTK file of them."""
        if not isinstance(source, str | Path):
            return self(read_audio(source, self.rate, channel))
        path = Path(source)
        with naming(path):
            if holds_features(path):
                return self._from_htk(read_htk(path))
            return self(read_any_audio(path, self.rate, byte_order, channel))

    def from_log_power(self) -> np.ndarray:
        """The matrix ``(14, 24)`` that makes features of the log power in each band and in all."""
        return self._cosines * np.append(np.full(BANDS, self._exponent / 2), 1)

    def bins(self) -> np.ndarray:
        """``(24,)``: how many equal bins of the spectrum each band, and the whole, is worth."""
        widths = self._filters.sum(0) ** 2 / np.square(self._filters).sum(0)
        return np.append(widths, len(self._filters))

    def log_shares(self) -> np.ndarray:
        """``(23,)``: each band's log weight in the energy, up to a constant."""
        emphasis = abs(1 - _EMPHASIS * np.exp(2j * np.pi * self.centres() / self.rate)) ** 2
        return -np.log(emphasis * self.bins()[:BANDS] ** (2 / self._exponent - 1))

    def centres(self) -> np.ndarray:
        """The middle ``(23,)`` of each band, in Hz."""
        return self._filters.argmax(0) * self.rate / _FRAMING[self.rate][2]

    def decibels(self, features: np.ndarray) -> np.ndarray:
        """The smooth spectra ``(T, 23)`` that ``features (T, 14)`` stand for."""
        return 10 / np.log(10) * (features @ np.linalg.pinv(self.from_log_power()).T)[:, :BANDS]

    def _from_htk(self, parameters: Parameters) -> np.ndarray:
        values, period, kind = parameters
        if kind == "WAVEFORM":
            return self(read_audio((values[:, 0] / 32768, round(1 / period)), self.rate))
        base, *flags = kind.split("_")
        streams = 1 + sum(flag in "DAT" for flag in flags)
        statics = "_".join([base, *(flag for flag in flags if flag not in "DAT")])
        if (statics, values.shape[1]) != (KIND, SIZE * streams) or abs(period - PERIOD) > 1e-4:
            raise InputError(
                f"it holds {values.shape[1]} {kind} features every {period * 1000:g} ms, "
                f"not the ETSI front end's {SIZE} {KIND} every {PERIOD * 1000:g} ms"
            )
        if not len(values):
            raise InputError("it holds no frames")
        return values[:, :SIZE]

    @property
    def _exponent(self) -> int:
        return 2 if self.spectrum == "power" else 1

    @cached_property
    def _filters(self) -> np.ndarray:
        size = _FRAMING[self.rate][2]
        hertz = 700 * (10 ** (np.linspace(mel(64), mel(self.rate / 2), BANDS + 2) / 2595) - 1)
        edges, i = np.round(hertz * size / self.rate), np.arange(size // 2 + 1)[:, None]
        low, middle, high = edges[:-2], edges[1:-1], edges[2:]
        rising, falling = (i - low + 1) / (middle - low + 1), 1 - (i - middle) / (high - middle + 1)
        return np.maximum(0, np.minimum(rising, falling))

    @cached_property
    def _cosines(self) -> np.ndarray:
        orders = np.roll(np.arange(SIZE - 1), -1)[:, None]
        return linalg.block_diag(np.cos(np.pi * orders * (np.arange(BANDS) + 0.5) / BANDS), 1)


STANDARD = ETSI()


def holds_features(path: Path) -> bool:
    """Whether the file is HTK's, by its header or its suffix."""
    with path.open("rb") as file:
        return is_htk(file.read(12), path.stat().st_size) or path.suffix.lower() in HTK_SUFFIXES


def audible(features: np.ndarray) -> np.ndarray:
    """``(T,)``: which frames hold more than digital silence.

    Even the rounding noise of 16-bit samples has a positive c0.
    """
    return features[:, C0] > 0
