"""EM with its defaults: what acceleration saves, and a factor model against statsmodels'."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch

import hybrid_ssm as hs
from benchmarks.learners.series import ALL_BUT_NOISES, co2, frbny, local_level, nile, structural
from benchmarks.learners.timing import race


def main():
    cases = {
        "Nile": (local_level(nile().var(), nile().var()), nile()),
        "CO2": (structural(torch.ones(4).double()), co2()),
    }
    for name, (start, y) in cases.items():
        options = {"frozen": ALL_BUT_NOISES, "diagonal": ["Q"]}
        fit, plain = (hs.fit_linear(start, y, iterations=k, **options) for k in (None, 1000))
        short = fit.log_likelihoods[-1] - plain.log_likelihoods
        print(
            f"{name}: {len(fit.log_likelihoods)} iterations, Q = {fit.model.Q[0, 0]:.6g}, "
            f"R = {fit.model.R[0, 0]:.6g}. Plain EM is {short[49]:.3f} nats short after 50, "
            f"and {short[-1]:.3f} after 1,000"
        )

    y = frbny()
    (fit, ours), (peer, theirs) = race(
        lambda: hs.fit_linear(None, y, state_size=1, diagonal=["R"]),
        lambda: sm.tsa.DynamicFactorMQ(pd.DataFrame(y), idiosyncratic_ar1=False).fit(),
    )
    correlation = np.corrcoef(hs.kalman_smoother(fit.model, y).means.T, peer.factors.smoothed.T)
    print(
        f"FRBNY panel {y.shape}: correlation {abs(correlation[0, 1]):.5f}, "
        f"in {ours:.2f} s against DynamicFactorMQ's {theirs:.2f} s"
    )
