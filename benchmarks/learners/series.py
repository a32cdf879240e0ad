"""Real series that statsmodels ships, and the models that people fit to them."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch

import hybrid_ssm as hs

ALL_BUT_NOISES = ["F", "u", "H", "d", "m0", "P0"]


def nile():
    return sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def co2():
    """Monthly means, with five months missing."""
    return sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()


def frbny():
    """The New York Fed's panel: standardised monthly changes, some of which start late."""
    folder = Path(sm.__file__).parent / "tsa/statespace/tests/results/frbny_nowcast"
    changes = pd.read_csv(folder / "Nowcasting/data/US/2016-06-29.csv", index_col=0).diff()[1:]
    changes = changes.dropna(axis=1, how="all")  # drops the quarterly series
    return ((changes - changes.mean()) / changes.std()).to_numpy()


def local_level(Q, R):
    return hs.LinearGaussian(F=1, Q=Q, H=1, R=R, m0=0, P0=1e9)


def structural(variances):
    """A level, a slope and twelve seasons, from the variances of R and of those three."""
    F, H = np.zeros((13, 13)), np.zeros((1, 13))
    F[0, :2], F[1, 1], F[2, 2:], F[3:, 2:-1], H[0, [0, 2]] = 1, 1, -1, np.eye(10), 1
    Q = torch.nn.functional.pad(variances[1:], (0, 10)).diag()
    return hs.LinearGaussian(F, Q, H, variances[0], np.zeros(13), 1e6 * np.eye(13))
