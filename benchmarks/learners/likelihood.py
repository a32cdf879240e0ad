"""`fit_likelihood` against statsmodels, on real series, with standard errors from the Hessian.

statsmodels is timed from its own start with its defaults. Its estimates are then polished, since
those defaults stop up to 1% short of the maximum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
import torch

import hybrid_ssm as hs
from benchmarks.learners import series
from benchmarks.learners.timing import race


class Case(NamedTuple):
    """Our model is ``build(natural(p))``, and ``natural(p)`` are the ``peer``'s parameters."""

    data: Callable
    build: Callable
    natural: Callable
    start: Callable
    peer: Callable

    def ours(self, y: np.ndarray, **options: Any) -> Any:
        def build(p):
            return self.build(self.natural(p))

        return hs.fit_likelihood(build, {"p": self.start(y)}, y, **options)

    def theirs(self, y: np.ndarray, **options: Any) -> Any:
        result = self.peer(y).fit(disp=False, cov_type="approx", **options)
        return result.params, result.bse

    def polished(self, y: np.ndarray) -> Any:
        return self.theirs(y, start_params=self.theirs(y)[0], method="bfgs", gtol=1e-9)

    def in_their_terms(self, fit: Any) -> tuple[np.ndarray, np.ndarray]:
        J = torch.func.jacrev(self.natural)(p := fit.parameters["p"])
        return self.natural(p).numpy(), (J @ fit.covariance @ J.T).diag().sqrt().numpy()


def log_variance(y):
    return np.log(np.nanvar(np.diff(y)))


CASES = {
    "Nile, local level": Case(
        series.nile,
        lambda v: series.local_level(v[1], v[0]),
        torch.exp,
        lambda y: [log_variance(y)] * 2,
        lambda y: sm.tsa.UnobservedComponents(y, "llevel", initial_variance=1e9),
    ),
    "CO2, trend and seasons": Case(
        series.co2,
        series.structural,
        torch.exp,
        lambda y: [log_variance(y)] * 4,
        lambda y: sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12),
    ),
    "Sunspots, ARMA(2, 1)": Case(
        series.sunspots,
        lambda v: series.arma(v[:2], v[2], v[3]),
        lambda p: torch.cat([p[:3], p[3:].exp()]),
        lambda y: [0, 0, 0, log_variance(y)],
        lambda y: sm.tsa.SARIMAX(y, order=(2, 0, 1)),
    ),
    "GDP growth, two regimes": Case(
        series.growth,
        lambda v: series.two_regimes(v[:2], v[2:4], v[4:]),
        lambda p: torch.cat([p[:2].sigmoid(), p[2:4], p[4:].exp()]),
        lambda y: [1, -1, 1, 0, 0, 0],
        lambda y: sm.tsa.MarkovRegression(y, 2, switching_variance=True),
    ),
}


def main():
    for name, case in CASES.items():
        y = case.data()
        (fit, ours), (_, theirs) = race(partial(case.ours, y), partial(case.theirs, y))
        gaps = abs(np.divide(case.in_their_terms(fit), case.polished(y)) - 1).max(1)
        print(
            f"{name}: estimates within {gaps[0]:.2%}, standard errors within {gaps[1]:.2%}, "
            f"in {1e3 * ours:.0f} ms against {1e3 * theirs:.0f}"
        )
