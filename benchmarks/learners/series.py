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


def sunspots():
    activity = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    return activity - activity.mean()


def arma(ar, ma, variance):
    """ARMA(2, 1) in Harvey's form, started in its steady state."""
    F = torch.stack([ar, torch.tensor([1, 0])], 1)
    push = torch.stack([torch.ones(()), ma])
    Q = variance * push.outer(push)
    P0 = torch.linalg.solve(torch.eye(4) - torch.kron(F, F), Q.flatten()).view(2, 2)
    return hs.LinearGaussian(F, Q, H=[[1, 0]], R=0, m0=[0, 0], P0=P0)


def two_regimes(stay, means, variances):
    """A mean and a variance for each regime, with no state between the frames."""
    transition = torch.stack([stay, 1 - stay], 1)
    steady = torch.stack([stay[1], 1 - stay[0]])
    modes = hs.LinearGaussian(0, 1, 0, variances.view(2, 1, 1), 0, 1, d=means[:, None])
    return hs.Switching(modes, transition, steady / steady.sum())


def growth():
    """Of the United States' real GDP, in percent a quarter."""
    return 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy()))
