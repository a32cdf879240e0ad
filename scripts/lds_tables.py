"""Print Deng and Shen's estimates beside ours, in what a change of basis leaves alone.

Theirs come from one draw of the data. Ours are medians over many draws, with the range that holds
80% of them.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

import hybrid_ssm as hs
from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.series.simulation import GUESS, TRUTH, LinearSimulation
from hybrid_ssm.evaluation.tables import format_table

# Each case's data, and the options of `fit_linear` for it.
CASES = {
    "states observed": (LinearSimulation((100,), observed=True), {"iterations": 1}),
    "one run": (LinearSimulation((150,)), {"iterations": 4}),
    "three runs": (LinearSimulation(), {"iterations": 4}),
    "decomposed": (LinearSimulation(), {"iterations": 4, "blocks": [(1, 1)] * 3}),
}
# The paper's case (i), and the last rows of its Tables 1 to 3. Q and R are upper triangles.
PAPER = {
    "states observed": {
        "F": [[0.89, 0.08, -0.31], [-0.01, 0.68, -0.10], [0.23, 0.26, 0.59]],
        "u": [-0.04, 0.02, 0.53],
        "H": [[1.01, 0.02, 0.01], [0.02, 1.03, -0.01], [0.02, -0.01, 1.02]],
        "Q": [0.094, 0.02, 0.01, 0.11, -0.01, 0.098],
        "R": [0.09, 0.003, 0.002, 0.08, -0.001, 0.11],
    },
    "one run": {
        "F": [[0.78, -0.04, -0.25], [0.03, 0.63, -0.02], [0.16, 0.22, 0.55]],
        "u": [-0.11, 0.09, 0.45],
        "H": [[1.16, 0.02, 0.07], [0.06, 1.07, -0.05], [0.03, -0.04, 1.13]],
        "Q": [0.14, -0.03, -0.04, 0.13, 0, 0.11],
        "R": [0.12, 0.02, 0.06, 0.15, 0.05, 0.13],
    },
    "three runs": {
        "F": [[0.88, -0.04, -0.29], [0.03, 0.72, -0.02], [0.19, 0.27, 0.59]],
        "u": [-0.05, 0.06, 0.49],
        "H": [[1.01, 0.02, 0], [0, 1.03, -0.01], [0.01, -0.04, 1.03]],
        "Q": [0.1, -0.01, 0, 0.097, 0, 0.093],
        "R": [0.11, 0.02, 0.01, 0.1, 0, 0.091],
    },
    "decomposed": {
        "F": [[0.84, -0.04, -0.28], [0.05, 0.65, -0.03], [0.18, 0.25, 0.56]],
        "u": [-0.08, 0.09, 0.47],
        "H": [[1.15, 0.01, 0.02], [0.04, 1.08, -0.04], [0.03, -0.04, 1.09]],
        "Q": [0.13, -0.02, -0.02, 0.11, 0.05, 0.11],
        "R": [0.11, 0.02, 0.04, 0.13, 0.06, 0.12],
    },
}


def published(case: str) -> hs.LinearGaussian:
    """The paper's estimate."""
    values = dict(PAPER[case])
    for name in "QR":
        values[name] = np.array(values[name])[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return hs.LinearGaussian(**GUESS | values)


def learned(case: str, seed: int) -> hs.LinearGaussian:
    """Our estimate from one draw."""
    simulation, options = CASES[case]
    runs = collate(replace(simulation, seed=seed).draw()["train"])
    data = {"y": runs["features"], "lengths": runs["lengths"], "states": runs.get("states")}
    start = hs.LinearGaussian(**GUESS)
    return hs.fit_linear(start, **data, frozen=["d", "m0", "P0"], **options).model


def invariants(model: hs.LinearGaussian, y: torch.Tensor) -> list[float]:
    """The eigenvalues of F, the steady mean of y, and the negative log-likelihood of a frame."""
    real, *_, complex_ = sorted(np.linalg.eigvals(model.F.numpy()), key=lambda z: abs(z.imag))
    mean = model.H @ torch.linalg.solve(torch.eye(3) - model.F, model.u)
    nll = -hs.kalman_filter(model, y, full_covs=False).log_likelihood / y.shape[1]
    return [real.real, complex_.real, abs(complex_.imag), *mean.tolist(), float(nll)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50, help="default: %(default)s")
    seeds = range(max(parser.parse_args().draws, 1))
    y = collate(LinearSimulation((20_000,), seed=len(seeds)).draw()["train"])["features"]

    def cells(values: list[float]) -> list[str]:
        return [f"{value:z.2f}" for value in values]

    rows = [["", "real eig.", "pair, re", "pair, im", "mean y0", "mean y1", "mean y2", "nll"]]
    for name, values in {"truth": TRUTH, "start": GUESS}.items():
        rows.append([name, *cells(invariants(hs.LinearGaussian(**values), y))])
    for case in CASES:
        ours = [invariants(learned(case, seed), y) for seed in seeds]
        low, median, high = map(cells, np.quantile(ours, [0.1, 0.5, 0.9], axis=0))
        rows.append([f"{case}: paper", *cells(invariants(published(case), y))])
        rows.append([f"{case}: ours", *median])
        rows.append(["", *map("..".join, zip(low, high, strict=True))])
    print(format_table(rows))


if __name__ == "__main__":
    main()
