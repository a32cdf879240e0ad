"""Deng and Shen's simulated system, of three states and three channels."""

from dataclasses import dataclass

import numpy as np

from hybrid_ssm.data.batches import Item
from hybrid_ssm.settings import require

_I = np.eye(3)
TRUTH = {
    "F": np.array([[0.9, 0, -0.3], [0, 0.7, 0], [0.2, 0.3, 0.6]]),
    "u": np.array([0, 0, 0.5]),
    "Q": 0.1 * _I,
    "H": _I,
    "d": np.zeros(3),
    "R": 0.1 * _I,
    "m0": np.ones(3),
    "P0": 0 * _I,
}
# Where the paper starts EM.
GUESS = TRUTH | {
    "F": 0.5 * _I,
    "u": np.full(3, 0.5),
    "Q": 0.05 * _I,
    "H": 0.5 * _I,
    "R": 0.05 * _I,
    "P0": 0.1 * _I,
}


@dataclass(frozen=True)
class LinearSimulation:
    """The runs to draw from the paper's system.

    Args:
        runs: the frames in each training run.
        observed: whether the states are known in training.
        seed: for the noise.
    """

    runs: tuple[int, ...] = (40, 50, 60)
    observed: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require(min(self.runs, default=0) >= 1, "runs", "lengths of 1 or more", self.runs)
        require(self.seed >= 0, "seed", "0 or more", self.seed)

    def draw(self) -> dict[str, list[Item]]:
        """The training runs, and further ones of 100 frames to validate and to test on."""
        sizes = {"train": self.runs, "val": [100] * 8, "test": [100] * 32}
        streams = np.random.default_rng(self.seed).spawn(len(sizes))
        return {
            split: [self._run(f"{split}_{i}", T, stream) for i, T in enumerate(lengths)]
            for (split, lengths), stream in zip(sizes.items(), streams, strict=True)
        }

    def _run(self, name: str, frames: int, stream: np.random.Generator) -> Item:
        w, v = (stream.standard_normal((frames, 3)) @ np.sqrt(TRUTH[noise]) for noise in "QR")
        x = np.tile(TRUTH["m0"], (frames, 1))
        for t in range(1, frames):
            x[t] = TRUTH["F"] @ x[t - 1] + TRUTH["u"] + w[t]
        run = {"name": name, "features": x @ TRUTH["H"].T + v}
        return run | {"states": x} if self.observed else run
