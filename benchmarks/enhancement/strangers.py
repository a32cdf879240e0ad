"""Enhancement of talkers, microphones and sentences that training never heard."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pesq import pesq
from pystoi import stoi

from benchmarks.enhancement.systems import Systems
from hybrid_ssm.features.etsi import LOG_ENERGY, PERIOD, STANDARD
from hybrid_ssm.features.mixing import RATE, g712, mix
from hybrid_ssm.formats.audio.reader import read_audio

Pair = tuple[np.ndarray, np.ndarray]  # clean and noisy samples


def spoken(clean: np.ndarray) -> slice:
    """The frames of the ``clean`` features from the first to the last within 26 dB of the peak."""
    loud = np.flatnonzero(clean[:, LOG_ENERGY] > clean[:, LOG_ENERGY].max() - 6)
    return slice(loud[0], loud[-1] + 1)


def mixtures(files: Iterable[Path], noise: Path, snr: float, tight: bool = False) -> list[Pair]:
    sound, hop, pairs = read_audio(noise, RATE), round(PERIOD * RATE), []
    for number, file in enumerate(files):
        clean = g712(read_audio(file, RATE))
        if tight:
            frames = spoken(STANDARD(clean))
            clean = clean[frames.start * hop : frames.stop * hop]
        pairs.append((clean, mix(clean, sound, snr, 7919 * number, filtered=True)))
    return pairs


def noizeus(data: Path) -> list[Pair]:
    return [
        (read_audio(data / "noizeus/clean" / f"{file.stem[:4]}.wav", RATE), read_audio(file, RATE))
        for file in sorted(data.glob("noizeus/noisy/*/*.wav"))
    ]


def distance(features: np.ndarray, clean: np.ndarray) -> float:
    """The RMS difference in dB of two files' spectra, less each band's mean difference."""
    return float(np.sqrt(STANDARD.decibels(features - clean).var(0).mean()))


def spectra_row(enhancer: Any, pairs: list[Pair]) -> list[str]:
    """The mean distances before and after, and the change on average and in the worst file."""
    features = [(STANDARD(clean), STANDARD(noisy)) for clean, noisy in pairs]
    before = np.array([distance(noisy, clean) for clean, noisy in features])
    after = np.array([distance(enhancer.enhance(noisy), clean) for clean, noisy in features])
    changes = after.mean() / before.mean() - 1, (after / before).max() - 1
    return [f"{before.mean():.1f}", f"{after.mean():.1f}", *(f"{x:+.0%}" for x in changes)]


def audio_row(pairs: list[Pair]) -> list[str]:
    scores = [(pesq(RATE, clean, y, "nb"), stoi(clean, y, RATE)) for clean, y in pairs]
    return [f"{score:.3f}" for score in np.mean(scores, 0)]


def spectra(data: Path, systems: Systems) -> list[list[str]]:
    digits = systems.enhancer("digits", systems.digits)
    sentences = systems.enhancer("sentences", systems.sentences)
    files, babble = sorted(data.glob("arctic/*.wav"))[-40:], data / "noise/babble.wav"
    whole, tight = (mixtures(files, babble, 10, cut) for cut in (False, True))
    return [
        ["trained on", "given", "noisy (dB)", "enhanced (dB)", "change", "worst file"],
        ["digits", "arctic, babble at 10 dB", *spectra_row(digits, whole)],
        ["digits", "the same, cut tight", *spectra_row(digits, tight)],
        ["arctic and ema", "noizeus", *spectra_row(sentences, noizeus(data))],
    ]


def audio(data: Path, systems: Systems) -> list[list[str]]:
    enhancer = systems.enhancer("all", systems.sentences + systems.digits)
    noisy = noizeus(data)
    clean = [(read_audio(file, RATE),) * 2 for file in sorted(data.glob("noizeus/clean/*.wav"))]
    rows = [["noizeus", "PESQ", "STOI", "x real time"], ["noisy", *audio_row(noisy), ""]]
    for name, pairs in {"noisy, enhanced": noisy, "clean, enhanced": clean}.items():
        start = time.process_time()
        enhanced = [(truth, enhancer.enhance_audio((y, RATE))[0]) for truth, y in pairs]
        speed = sum(len(y) for _, y in pairs) / RATE / (time.process_time() - start)
        rows.append([name, *audio_row(enhanced), f"{speed:.0f}"])
    return rows
