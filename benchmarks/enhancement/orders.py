"""The order of the autoregressions, on validation data: no test set of the other tables is here."""

from pathlib import Path

import numpy as np

from benchmarks.enhancement.digits import String, tally
from benchmarks.enhancement.strangers import Pair, audio_row, mixtures, spectra_row, spoken
from benchmarks.enhancement.systems import Systems
from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.features.mixing import RATE, mix
from hybrid_ssm.formats.audio.raw import read_any_audio
from hybrid_ssm.formats.audio.reader import read_audio


def noisy_strings(files: list[Path], noises: list[Path]) -> tuple[list[String], list[String]]:
    """Each file at 0 to 20 dB, the noises taking turns: whole, and with the pauses cut off."""
    sounds, whole, tight = [read_audio(noise, RATE) for noise in noises], [], []
    for file in files:
        clean = read_any_audio(file, RATE)
        for snr in range(0, 25, 5):
            noise = sounds[len(whole) % len(sounds)]
            features = STANDARD(mix(clean, noise, snr, 7919 * len(whole), filtered=True))
            whole.append(String(file.stem, features))
            tight.append(String(file.stem, features[spoken(STANDARD(clean))]))
    return whole, tight


def orders(data: Path, systems: Systems) -> list[list[str]]:
    """Trains on four fifths of the training strings, and scores the rest and some sentences."""
    rest, noises = systems.digits[::5], sorted(data.glob("noise/*.wav"))
    files = [file for file in systems.digits if file not in rest]
    recognizer, strings = systems.recognizer("tuning", files), noisy_strings(rest, noises)
    sentences: list[Pair] = []
    for first, noise in enumerate(noises):
        sentences += mixtures(sorted(data.glob("arctic/*.wav"))[first:40:4], noise, 10)
    rows = [["order", "word accuracy", "without pauses", "arctic (dB)", "PESQ", "STOI"]]
    for order in range(3):
        enhancer = systems.enhancer(f"tuning_order_{order}", files, f"--model.order={order}")
        counts = np.array([tally(recognizer, enhancer, each) for each in strings])
        accuracies = [f"{1 - errors / words:.1%}" for errors, words in counts]
        heard = [(clean, enhancer.enhance_audio((y, RATE))[0]) for clean, y in sentences]
        rows.append(
            [str(order), *accuracies, spectra_row(enhancer, sentences)[1], *audio_row(heard)]
        )
    return rows
