"""Timing several implementations of one job against each other."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Runner:
    """One implementation. ``run`` works through ``frames`` frames and returns what to compare.

    A slow peer may be given the first sequences only, and is compared on those.
    """

    run: Callable[[], object]
    frames: int
    compared: Callable[[Any], np.ndarray] = np.asarray  # makes an array of it, outside the timing
    first_call: float = 0.0  # seconds, compilation included
    best: float = np.inf  # seconds

    @property
    def cost(self) -> float:
        """Microseconds a frame."""
        return 1e6 * self.best / self.frames


@dataclass
class Race:
    """We against some ``peers``, whose results may differ by a share ``tolerance``."""

    name: str
    ours: Runner
    peers: dict[str, Runner]
    tolerance: float = 1e-6  # dynamax adds 1e-9 to every matrix that it factors

    def run(self, rounds: int) -> None:
        """Check that all agree, then take turns and keep each one's least time."""
        expected = _warm_up(self.ours)
        for name, peer in self.peers.items():
            result = _warm_up(peer)
            gap = abs(result - expected[: len(result)]).max() / abs(expected).max()
            if not gap < self.tolerance:
                raise SystemExit(f"{self.name}: {name} differs from us by {gap:.1e}")
        for _ in range(rounds):
            for runner in (self.ours, *self.peers.values()):
                measure(runner)

    @property
    def fastest(self) -> str:
        """The name of the fastest peer."""
        return min(self.peers, key=lambda name: self.peers[name].cost)

    @property
    def ratio(self) -> float:
        """How many times as fast as that one we are."""
        return self.peers[self.fastest].cost / self.ours.cost


def measure(runner: Runner, seconds: float = 0.15) -> None:
    """Repeat a runner for about this long, and at least once."""
    time.sleep(0.02)  # the thread pool of the runner before may still be spinning
    end = time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        runner.run()
        runner.best = min(runner.best, time.perf_counter() - start)


def _warm_up(runner: Runner) -> np.ndarray:
    start = time.perf_counter()
    result = runner.run()
    runner.first_call = time.perf_counter() - start
    return runner.compared(result)
