"""Cutting audio into frames, and their spectra. Every short-time analysis is made of these."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

_BLOCK = 1024  # frames whose spectra are held at once


def frames(samples: np.ndarray, size: int, hop: int) -> np.ndarray:
    """A view ``(T, size)`` of the whole frames in ``samples (N,)``; frame t starts at ``t hop``."""
    return sliding_window_view(samples, size)[::hop]


def centred_frames(samples: np.ndarray, size: int, hop: int) -> np.ndarray:
    """``(ceil(N / hop), size)``: a frame around each ``hop`` samples, with zeros past the ends."""
    before = (size - hop) // 2
    return frames(np.pad(samples, (before, size - hop - before + -len(samples) % hop)), size, hop)


def hann(size: int) -> np.ndarray:
    """A Hann window ``(size,)`` without its zeros, of unit energy."""
    window = np.hanning(size + 2)[1:-1]
    return window / np.linalg.norm(window)


def power_spectra(
    frames: np.ndarray,
    window: np.ndarray,
    length: int | None = None,
    remove_mean: bool = False,
    emphasis: float = 0.0,
) -> np.ndarray:
    """``(T, length // 2 + 1)`` of ``frames (T, size)``, in the precision of the ``window``.

    Args:
        frames: of audio.
        window: ``(size,)``, or with ``emphasis`` one sample shorter.
        length: of the FFT; by default the window's.
        remove_mean: of each frame, first of all.
        emphasis: the pre-emphasis ``x[n] - emphasis x[n - 1]``, which uses up the first sample.
    """
    x = frames.astype(window.dtype)
    if remove_mean:
        x -= x.mean(1, keepdims=True)
    if emphasis:
        x = x[:, 1:] - emphasis * x[:, :-1]
    x *= window
    spectra = fft.rfft(x, length)
    return spectra.real**2 + spectra.imag**2


def in_blocks(function: Callable[[np.ndarray], np.ndarray], frames: np.ndarray) -> np.ndarray:
    """``function(frames)`` for one that takes each frame by itself, in bounded memory."""
    starts = range(0, len(frames), _BLOCK)
    return np.concatenate([function(frames[first : first + _BLOCK]) for first in starts])
