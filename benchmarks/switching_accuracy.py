"""How good are the switching smoothers? On simulated data, against the truth and against all paths.

    python -m benchmarks.switching_accuracy

Errors are those of the state's first element, a position or a level. Coverage is that of the 90%
intervals of the element that they cover least.
"""

import argparse
from functools import partial

import numpy as np
import torch

import hybrid_ssm as hs
from hybrid_ssm.evaluation.tables import format_table
from tests.inference.oracle import all_paths
from tests.inference.switching.gallery import GALLERY, scores

SMOOTHERS = {
    "IMM smoother": hs.imm_smoother,
    "GPB2 smoother": hs.gpb2_smoother,
    "IMM, Kim": partial(hs.imm_smoother, method="kim"),
}
METHODS = {"IMM filter": hs.imm_filter, "GPB2 filter": hs.gpb2_filter} | SMOOTHERS


def against_the_truth(model, sequences):
    """Each method's RMSE and coverage, over sequences of 100 frames."""
    states, y, _ = hs.sample(model, 100, sequences)
    each = [scores(method(model, y), states) for method in METHODS.values()]
    return [f"{rmse[0]:.3f}, {coverage.min():.0%}" for rmse, coverage in each]


def against_all_paths(model, sequences):
    """Each smoother's mean and largest error in any element, in posterior standard deviations."""
    y = hs.sample(model, 8 if len(model.initial) == 2 else 5, sequences).observations
    exact = [all_paths(model, each) for each in y]
    means = np.stack([each.means for each in exact])
    stds = np.sqrt(np.stack([each.covs.diagonal(axis1=1, axis2=2) for each in exact]))
    errors = [np.abs(each(model, y).means.numpy() - means) / stds for each in SMOOTHERS.values()]
    return [f"{each.mean():.3f}, {each.max():.2f}" for each in errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    torch.manual_seed(parser.parse_args().seed)
    tables = {
        "RMSE and coverage, on 200 sequences": (METHODS, partial(against_the_truth, sequences=200)),
        "Mean and largest error against all paths, on 20 sequences": (
            SMOOTHERS,
            partial(against_all_paths, sequences=20),
        ),
    }
    for title, (methods, measure) in tables.items():
        rows = [[name, str(m.modes.m0.shape[-1]), *measure(m)] for name, m in GALLERY.items()]
        print(title, format_table([["model", "states", *methods], *rows]), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
