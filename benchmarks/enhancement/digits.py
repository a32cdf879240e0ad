"""Word accuracy on noisy digits: with known talkers, without pauses, and with new talkers."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from benchmarks.enhancement.strangers import spoken
from benchmarks.enhancement.systems import Systems
from hybrid_ssm.data.aurora2.layout import transcript
from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.tasks.robust_asr.conditions import word_errors
from hybrid_ssm.tasks.robust_asr.enhancement.cleaning import Cleaning


class String(NamedTuple):
    stem: str
    features: np.ndarray


def set_a(data: Path, tight: bool = False) -> list[String]:
    """The strings at 0 to 20 dB. If ``tight``, they are cut to the speech of their clean twins."""
    strings = []
    for file in sorted(data.glob("digits/testa/N*/*.08")):
        twin = file.parent.with_name(f"clean{file.parent.name[1]}") / file.name
        frames = spoken(STANDARD.read(twin)) if tight else slice(None)
        strings.append(String(file.stem, STANDARD.read(file)[frames]))
    return strings


def tally(recognizer: Any, enhancer: Any, strings: list[String]) -> np.ndarray:
    """The errors and the words."""
    counts = np.zeros(2)
    for stem, features in tqdm(strings, leave=False, unit="file", disable=None):
        heard = recognizer.recognize(enhancer.enhance(features) if enhancer else features)
        counts += word_errors(transcript(stem), heard), len(transcript(stem))
    return counts


def accuracy(data: Path, systems: Systems) -> list[list[str]]:
    def row(name: str, files: list[Path], strings: list[String]) -> np.ndarray:
        recognizer = systems.recognizer(name, files)
        filters = systems.enhancer(name, files)
        filters.cleaning = Cleaning(fall_back=False)
        enhancers = None, systems.enhancer(name, files), filters
        return np.array([tally(recognizer, enhancer, strings) for enhancer in enhancers])

    strings, files = set_a(data), systems.digits
    counts = {
        "talkers in training": row("digits", files, strings),
        "the same, pauses cut off": row("digits", files, set_a(data, tight=True)),
        "each talker left out": sum(
            row(
                f"without_{talker}",
                [file for file in files if not file.stem.startswith(talker)],
                [string for string in strings if string.stem.startswith(talker)],
            )
            for talker in sorted({file.stem.partition("_")[0] for file in files})
        ),
    }
    return [["word accuracy, 0-20 dB", "no enhancement", "default", "no network"]] + [
        [name, *(f"{1 - errors / words:.1%}" for errors, words in each)]
        for name, each in counts.items()
    ]
