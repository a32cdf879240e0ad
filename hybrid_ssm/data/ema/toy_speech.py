"""A generated corpus in MOCHA's layout: vowel-like sounds made from known trajectories.

It is for trying the commands without recordings. Its errors say nothing about real speech.
"""

from pathlib import Path

import numpy as np
from scipy import signal

from hybrid_ssm.files import write_text
from hybrid_ssm.formats.articulography.reader import MOCHA_UNIT
from hybrid_ssm.formats.audio.reader import write_audio
from hybrid_ssm.formats.tables.est import write_est

CHANNELS = ["tb_x", "tb_y", "tt_y", "ll_y"]
RATE, TRACK_RATE = 16000, 200

_REST = np.array([32.0, 4.0, -6.0, -22.0])  # mm
_TARGETS = {  # mm from rest
    "sil": (0, 0, 0, 0),
    "i": (-7, 6, 1, 1),
    "e": (-5, 0, -2, -2),
    "a": (1, -8, -5, -6),
    "o": (7, -3, -3, 2),
    "u": (6, 6, -1, 5),
    "l": (-1, -3, 8, -1),
    "r": (3, 2, 5, 3),
}


def write_corpus(folder: Path, utterances: int = 40, phones: int = 12, seed: int = 0) -> None:
    """Write ``toy_001.wav``, ``.ema`` and ``.lab``, and so on, with this many phones in each."""
    for number in range(1, utterances + 1):
        random = np.random.default_rng([seed, number])
        said = ["sil", *random.choice(list(_TARGETS)[1:], phones), "sil"]
        durations = random.integers(18, 40, len(said))
        offsets = _move(np.repeat([_TARGETS[phone] for phone in said], durations, 0), random)
        voiced = np.repeat([phone != "sil" for phone in said], durations)

        path = folder / f"toy_{number:03}"
        write_audio(path.with_suffix(".wav"), _speak(offsets, voiced, random), RATE)
        positions = _REST + offsets + random.normal(0, 0.1, offsets.shape)
        times = np.arange(len(offsets)) / TRACK_RATE
        write_est(path.with_suffix(".ema"), times, CHANNELS, positions / MOCHA_UNIT)
        ends = durations.cumsum() / TRACK_RATE
        spans = zip(ends - durations / TRACK_RATE, ends, said, strict=True)
        write_text(path.with_suffix(".lab"), "".join(f"{a:.3f} {b:.3f} {p}\n" for a, b, p in spans))


def _move(targets: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Critically damped motion ``(N, 4)`` toward wavering ``targets (N, 4)``."""
    pole = np.exp(-1 / (0.03 * TRACK_RATE))
    drive = targets + random.normal(0, 5, targets.shape)
    return signal.lfilter([(1 - pole) ** 2], [1, -2 * pole, pole**2], drive, axis=0)


def _speak(offsets: np.ndarray, voiced: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Samples: the harmonics of a falling pitch, under three formants and a tilt."""
    back, high, tip, lip = offsets.T[..., None]
    pitch = random.uniform(105, 135) * np.linspace(1.1, 0.9, len(offsets))
    orders = np.arange(1, 41)
    frequencies = pitch[:, None] * orders
    gains = voiced[:, None] * orders ** (-0.6 - 0.04 * lip)
    for formant in (520 - 28 * high, 1500 - 75 * back, 2700 + 45 * tip):
        gains = gains / abs(1 - (frequencies / formant) ** 2 + 160j * frequencies / formant**2)

    ticks = np.arange(len(offsets) * RATE // TRACK_RATE) * TRACK_RATE / RATE
    frames = np.arange(len(offsets))
    phase = 2 * np.pi * np.interp(ticks, frames, pitch).cumsum() / RATE
    samples = np.zeros(len(ticks))
    for order, gain in zip(orders, gains.T, strict=True):
        samples += np.interp(ticks, frames, gain) * np.sin(order * phase)
    return 0.5 * samples / abs(samples).max() + random.normal(0, 2e-3, len(samples))
