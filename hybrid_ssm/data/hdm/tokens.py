"""Tokens of a hidden dynamic model: generated as Togneri and Deng did, or read from a .npz file."""

import itertools
from pathlib import Path

import numpy as np

from hybrid_ssm.data.hdm.formants import formant_targets
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.tables.matrices import read_npz

Tokens = dict[str, np.ndarray]

PHONES = "iy ih ey eh ae aa ao ah ow uh uw er w y r l m n ng p b t d k g f v th s z sh".split()  # noqa: SIM905
NOISE_VARIANCE = 0.0625
WEIGHTS = ("w1", "b1", "w2", "b2")

# Each array's shape: N frames, U tokens, P phones, n states, J hidden units and m channels.
_REQUIRED = {"observations": "Nm", "phones": "N", "lengths": "U", "z0": "n", "centre": "n"}
_NETWORK = dict(zip(WEIGHTS, ("Jn", "J", "mJ", "m"), strict=True))
_SHAPES = {
    **_REQUIRED,
    "true_phi": "Pn",
    "true_targets": "Pn",
    **{f"true_{name}": shape for name, shape in _NETWORK.items()},
    **{f"start_{name}": shape.replace("J", "S") for name, shape in _NETWORK.items()},
}
_MOST_PHONES = 10_000


def generate_tokens(count: int, seed: int) -> Tokens:
    """The arrays of a token file. More tokens from the same seed begin with the same ones."""
    random = np.random.default_rng(seed)
    z0, centre = np.array([100.0, 700, 1700]), np.array([300.0, 1200, 2000])
    phi, targets = random.uniform(0.5, 1, (len(PHONES), 3)), formant_targets(PHONES)
    tokens = {"z0": z0, "centre": centre, "true_phi": phi, "true_targets": targets}
    # Over the range of a formant a hidden unit bends, but does not saturate.
    spreads = {"w1": 1 / np.array([600, 900, 1200]), "b1": 0.4, "w2": 2.0, "b2": 1.0}
    shapes = {"w1": (8, 3), "b1": (8,), "w2": (12, 8), "b2": (12,)}
    for kind, name in itertools.product(("true", "start"), WEIGHTS):
        tokens[f"{kind}_{name}"] = random.normal(0, spreads[name], shapes[name])

    w1, b1, w2, b2 = (tokens[f"true_{name}"] for name in WEIGHTS)
    phones, observations = [], []
    for _ in range(count):
        said = random.integers(len(PHONES), size=random.integers(13, 24))
        durations, z = random.integers(7, 18, len(said)), z0[None]
        for phone, duration in zip(said, durations, strict=True):
            left = phi[phone] ** np.arange(1, duration + 1)[:, None]
            z = np.vstack([z, targets[phone] + left * (z[-1] - targets[phone])])
        clean = 1.72 * np.tanh(2 / 3 * ((z[1:] - centre) @ w1.T + b1)) @ w2.T + b2
        observations.append(random.normal(clean, NOISE_VARIANCE**0.5))
        phones.append(said.repeat(durations))
    return tokens | {
        "observations": np.vstack(observations),
        "phones": np.concatenate(phones),
        "lengths": np.array([len(each) for each in phones]),
    }


def read_tokens(path: Path) -> Tokens:
    """The arrays of a token file, checked against one another."""
    with naming(path):
        arrays = read_npz(path)
        tokens = {name: arrays[name] for name in _SHAPES if name in arrays}
        wanted = [*_REQUIRED]
        for kind in ("true", "start"):
            network = [f"{kind}_{name}" for name in WEIGHTS]
            wanted += network * any(name in tokens for name in network)
        if missing := [name for name in wanted if name not in tokens]:
            raise InputError(f"it lacks the array(s) {', '.join(missing)}")
        sizes = _sizes(tokens)
        tokens = {name: _values(name, array, sizes) for name, array in tokens.items()}
        if (total := tokens["lengths"].sum()) != sizes["N"]:
            raise InputError(f"lengths add up to {total}, but there are {sizes['N']} observations")
    return tokens


def _sizes(tokens: Tokens) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, array in tokens.items():
        letters = _SHAPES[name]
        expected = ", ".join(str(sizes.get(letter, letter)) for letter in letters)
        pairs = zip(letters, array.shape, strict=False)
        fits = all(0 < size == sizes.setdefault(letter, size) for letter, size in pairs)
        if not fits or array.ndim != len(letters):
            raise InputError(f"{name}: expected the shape ({expected}), got {array.shape}")
    return sizes


def _values(name: str, array: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: expected numbers, got {array.dtype}")
    values = array.astype(float)
    whole = {"phones": (0, sizes.get("P", _MOST_PHONES) - 1), "lengths": (1, sizes["N"])}
    if name in whole:
        low, high = whole[name]
        expected = f"whole numbers from {low} to {high}"
        good = (values >= low) & (values <= high) & (values == values.round())
    elif name == "true_phi":
        expected, good = "values from 0 to 1", (values >= 0) & (values <= 1)
    elif name == "observations":
        expected, good = "finite values, or NaN for a missing one", ~np.isinf(values)
    else:
        expected, good = "finite values", np.isfinite(values)
    if not good.all():
        where = np.argwhere(~good)[0].tolist()
        raise InputError(f"{name}: expected {expected}, got {values[~good][0]:g} at {where}")
    return values.astype(np.int64) if name in whole else values
