"""The cost of training through the smoother, and of a stream: give a causal checkpoint for that."""

import sys
import time
import warnings
from functools import partial

import numpy as np
import torch

import hybrid_ssm as hs
from benchmarks.speed.race import Race, Runner
from hybrid_ssm.native import Backend
from hybrid_ssm.tasks.inversion.hybrid.chains import Chains, fuse


def gradient(parts: torch.Tensor, backend: Backend) -> torch.Tensor:
    means, variances = fuse(Chains(*parts), backend=backend)
    return torch.autograd.grad((means.square() + variances.log()).sum(), parts)[0]


def backward() -> None:
    """One training batch: 8 crops of 100 frames, with 32 chains."""
    parts = (0.1 + 0.8 * torch.rand(5, 8, 100, 32, dtype=torch.float64)).requires_grad_()
    ours, peer = (Runner(partial(gradient, parts, name), 800) for name in ("native", "torch"))
    Race("smoother and gradient", ours, {"autograd": peer}).run(rounds=3)
    print(
        f"smoother and gradient: native {1e3 * ours.best:.1f} ms, "
        f"autograd {1e3 * peer.best:.0f} ms, {peer.best / ours.best:.0f} times as long"
    )


def stream(checkpoint: str) -> None:
    """Ten seconds of noise, in chunks of 20 ms."""
    system, samples = hs.load(checkpoint), np.random.default_rng(0).normal(size=160_000)
    live, start = system.stream(16000), time.process_time()
    tracks = [*map(live.push, samples.reshape(500, -1)), live.finish()]
    cost = (time.process_time() - start) / 500
    with warnings.catch_warnings(action="ignore"):  # that the noise holds no speech
        whole = system.invert((samples, 16000))
    gap = np.vstack([track.means for track in tracks]) - whole.means
    print(
        f"stream: looks {1e3 * system.latency:.0f} ms ahead, takes {1e3 * cost:.1f} ms a chunk, "
        f"and is within {abs(gap).max():.0e} mm of the whole file"
    )


if __name__ == "__main__":
    backward()
    for path in sys.argv[1:]:
        stream(path)
