"""A generated corpus in Aurora2's layout, whose words are gliding tones."""

import numpy as np

from hybrid_ssm.features.mixing import mix

GLIDES = {"1": (500, 1100), "2": (2400, 1500), "O": (1300, 3000)}  # Hz


def speak(digits, seed=0):
    """Samples at 8 kHz: the words, between 0.2 s of faint hiss at each end."""
    random = np.random.default_rng(seed)
    parts = [np.zeros(1600)]
    for digit in digits:
        hertz = np.linspace(*GLIDES[digit], random.integers(1300, 1700)) * random.normal(1, 0.02)
        parts += [0.1 * np.hanning(len(hertz)) ** 0.5 * np.sin(hertz.cumsum() * np.pi / 4000)]
    samples = np.concatenate([*parts, parts[0]])
    return samples + random.normal(0, 2e-4, len(samples))


def hiss(seed=0):
    return np.random.default_rng([1, seed]).normal(0, 0.05, 16000)


def write_raw(path, samples, order=">"):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.round(samples * 32767).astype(f"{order}i2").tofile(path)
    return path


def write_digits(folder, repetitions=1):
    strings = ["1", "2", "O", "12", "2O", "O1", "21", "11O"]
    for seed, digits in enumerate(strings * repetitions):
        write_raw(folder / f"train/clean/M{seed:02}_{digits}A.08", speak(digits, seed))
    for seed, digits in enumerate(["1O2", "22"], 100):
        clean = speak(digits, seed)
        write_raw(folder / f"testa/clean1/FAK_{digits}A.08", clean)
        noisy = mix(clean, hiss(seed), 10, filtered=True)
        write_raw(folder / f"testa/N1_SNR10/FAK_{digits}A.08", noisy)
    return folder
