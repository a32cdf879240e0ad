"""The 14 x 13 smoother against itself: precision, threads, size, and the share of the peak rate."""

import numpy as np
import torch

import hybrid_ssm as hs
from benchmarks.speed.problems import linear_models, observations
from benchmarks.speed.race import Runner, measure

N, M = 14, 13
# Multiply-adds in a frame, with one triangle counted of each symmetric result.
PREDICT = N**3 + N * N * (N + 1) / 2
UPDATE = M * N * N + N * M * (M + 1) + M**3 / 6 + M * N * (N + 1) / 2
SMOOTH = N**3 / 6 + 2 * N * N * (N + 1) + N**3
MEANS = 2 * N * N + 2 * M * N + M * (M + 1) / 2


def report(rounds: int) -> None:
    """Print each comparison as a row."""
    threads, square = torch.get_num_threads(), torch.randn(1024, 1024, dtype=torch.float64)
    runners = {
        "base": _smoother(),
        "float32": _smoother(dtype=np.float32),
        "one thread": _smoother(threads=1),
        "frames": _smoother(frames=2000),
        "sequences": _smoother(batch=640),
        "variances": _smoother(full_covs=False),
        "unsettled": _smoother(gaps=True),
        "matmul": Runner(lambda: square @ square, len(square) ** 3),
    }
    for _ in range(rounds):
        for runner in runners.values():
            measure(runner)
    ratio = {name: runner.best / runners["base"].best for name, runner in runners.items()}
    rate = (PREDICT + UPDATE + SMOOTH + MEANS) / runners["unsettled"].cost / 1e3
    peak = 1 / runners["matmul"].cost / 1e3
    rows = {
        "float32 against float64": f"{1 / ratio['float32']:.2f} times as fast",
        f"{threads} threads against one": f"{ratio['one thread']:.2f} times as fast",
        "ten times the frames": f"{ratio['frames']:.1f} times the time",
        "ten times the sequences": f"{ratio['sequences']:.1f} times the time",
        "`full_covs=False`": f"{ratio['variances']:.2f} of the time",
        "covariances that never settle": f"{runners['unsettled'].cost:.2f} µs a frame",
        "its multiply-adds": f"{rate:.1f} G/s, {rate / peak:.0%} of a matrix product's {peak:.1f}",
    }
    print(f"\n| Kalman {N} x {M}, own matrices | Result |\n|---|---|")
    print(*(f"| {name} | {result} |" for name, result in rows.items()), sep="\n")


def _smoother(
    batch: int = 64,
    frames: int = 200,
    dtype: type = np.float64,
    threads: int | None = None,
    gaps: bool = False,
    full_covs: bool = True,
) -> Runner:
    p = linear_models(batch, N, M)
    y = observations(p, batch, frames).astype(dtype)
    if gaps:  # a channel that comes and goes makes every frame do all the arithmetic
        y[:, ::2, 0] = np.nan
    model = hs.LinearGaussian(**{name: value.astype(dtype) for name, value in p.items()})

    def run() -> None:
        usual = torch.get_num_threads()
        torch.set_num_threads(threads or usual)
        hs.kalman_smoother(model, y, full_covs=full_covs)
        torch.set_num_threads(usual)

    return Runner(run, batch * frames)
