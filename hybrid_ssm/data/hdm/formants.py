"""Rough resonances of English phones in a man's voice: a start for targets, not a measurement."""

import numpy as np

from hybrid_ssm.data.phones import english_symbols

NEUTRAL = (500.0, 1500.0, 2500.0)  # Hz: a uniform tube of 17.5 cm
_FOURTH, _BANDWIDTHS = 3500.0, (120.0, 150.0, 200.0, 250.0)  # as linear prediction sees them

# F1, F2 and F3 in Hz, for ARPAbet symbols and then MOCHA's. A consonant has those of its place of
# articulation, and a diphthong those of its middle.
_TABLE = {
    "iy ii": (290, 2150, 2950),
    "ih i ix i@": (400, 1850, 2570),
    "ey ei": (450, 1950, 2520),
    "eh e eir": (540, 1720, 2500),
    "ae a": (650, 1660, 2430),
    "aa": (720, 1180, 2550),
    "ao oo o": (590, 920, 2500),
    "ah": (630, 1230, 2550),
    "ow ou": (510, 1000, 2330),
    "uh u": (440, 1100, 2330),
    "uw uu": (330, 1050, 2220),
    "er axr @@": (470, 1290, 1600),
    "ay ai": (620, 1480, 2530),
    "aw": (640, 1130, 2450),
    "oy oi": (490, 1260, 2420),
    "w": (290, 650, 2150),
    "y": (260, 2100, 3000),
    "r": (320, 1080, 1420),
    "l el": (330, 1050, 2850),
    "m em": (270, 1100, 2150),
    "n en": (270, 1500, 2500),
    "ng": (270, 2000, 2700),
    "p": (400, 1100, 2150),
    "b": (200, 1100, 2150),
    "t": (400, 1650, 2600),
    "d": (200, 1650, 2600),
    "k": (300, 1950, 2800),
    "g": (200, 1950, 2800),
    "f": (340, 1100, 2080),
    "v": (220, 1100, 2080),
    "th": (320, 1300, 2540),
    "dh": (270, 1300, 2540),
    "s": (320, 1400, 2550),
    "z": (240, 1400, 2550),
    "sh ch": (320, 1830, 2750),
    "zh jh": (260, 1830, 2750),
}
_FORMANTS = {phone: values for phones, values in _TABLE.items() for phone in phones.split()}


def formant_targets(phones: list[str]) -> np.ndarray:
    """``(phones, 3)`` in Hz. A phone that is not in the table is `NEUTRAL`."""
    return np.array([_FORMANTS.get(p.lower().rstrip("012"), NEUTRAL) for p in phones], float)


def resonance_targets(phones: list[str], scale: float, ceiling: float) -> np.ndarray:
    """``(phones + 1, 8)``: F1-F4 and their bandwidths in Hz, for each phone and then at rest."""
    symbols = english_symbols(phones)
    lowest = np.vstack([formant_targets([symbols[phone] for phone in phones]), NEUTRAL])
    targets = scale * np.c_[lowest, np.tile([_FOURTH, *_BANDWIDTHS], (len(lowest), 1))]
    return targets.clip(max=ceiling - 100)
