"""The error and the speed-up of the decomposition filter on simulated coupled blocks.

Both are ratios to the Kalman filter on the same data, on one thread of the native back end.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import hybrid_ssm as hs
from hybrid_ssm.evaluation.tables import format_table

BATCH, FRAMES, BLOCK = 16, 100, 3


def coupled(n: int, coupling: float) -> hs.LinearGaussian:
    """A system whose F and H have this much between the blocks, relative to within them."""
    generator = np.random.default_rng(0)
    within = np.arange(n)[:, None] // BLOCK == np.arange(n) // BLOCK

    def matrix() -> np.ndarray:
        own = np.linalg.qr(generator.standard_normal((n, n)) * within).Q
        return own + coupling * ~within * generator.standard_normal((n, n)) / np.sqrt(n - BLOCK)

    F, noise = matrix(), 0.1 * np.eye(n)
    F *= 0.9 / abs(np.linalg.eigvals(F)).max()
    return hs.LinearGaussian(F, noise, matrix(), noise, np.zeros(n), np.eye(n))


def filters(model: hs.LinearGaussian, y: torch.Tensor) -> list[Callable[[], hs.Posterior]]:
    """The Kalman filter, the decomposition filter, and its local form."""
    blocks = [(BLOCK, BLOCK)] * (len(model.F) // BLOCK)
    options = {"full_covs": False, "backend": "native"}
    decomposed = partial(hs.decomposition_filter, model, y, blocks=blocks, **options)
    return [
        partial(hs.kalman_filter, model, y, **options),
        decomposed,
        partial(decomposed, local=True),
    ]


def seconds(run: Callable[[], object]) -> float:
    """The least CPU time of several calls."""
    times = []
    for _ in range(7):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows = [["coupling, 24 states", "RMSE ratio", "RMSE ratio, local"]]
    for coupling in (0, 0.03, 0.1, 0.3, 1):
        model = coupled(24, coupling)
        x, y, _ = hs.sample(model, FRAMES, BATCH)
        exact, *errors = ((run().means - x).norm() for run in filters(model, y))
        rows.append([f"{coupling:g}", *(f"{error / exact:.3f}" for error in errors)])
    print(format_table(rows), end="\n\n")

    rows = [["states", "missing", "Kalman, us/frame", "speed-up", "speed-up, local"]]
    for missing in (0.1, 0):
        for n in (12, 24, 48, 96):
            model = coupled(n, 0.1)
            y = hs.sample(model, FRAMES, BATCH).observations
            y[torch.rand(y.shape) < missing] = torch.nan
            exact, *others = map(seconds, filters(model, y))
            cost = f"{1e6 * exact / BATCH / FRAMES:.2f}"
            rows.append([str(n), f"{missing:.0%}", cost, *(f"{exact / t:.2f}" for t in others)])
    print(format_table(rows))


if __name__ == "__main__":
    main()
