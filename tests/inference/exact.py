"""One dense joint Gaussian in 150-digit arithmetic, for models that float64 cannot condition."""

import decimal
from types import SimpleNamespace

import numpy as np

from tests.inference.oracle import RANKS

to_decimal = np.vectorize(decimal.Decimal, otypes=[object])


def exact(model, y):
    """The filter's and the smoother's posterior for ``y (T, m)``; None if ``y`` has no density.

    It conditions the whole path on one observed value after another, so it has no recursion in time
    to share with the code under test.
    """
    with decimal.localcontext(prec=150):
        return _condition(*_joint(model, len(y)), to_decimal(np.asarray(y, float)))


def _joint(model, T):
    """Means of the states and observations, and ``Cov(x, x)``, ``Cov(x, y)``, ``Cov(y, y)``."""
    p = {}
    for name, rank in RANKS.items():
        value = getattr(model, name).detach().double().numpy()
        own = value.shape[-rank:]
        p[name] = np.broadcast_to(to_decimal(value).reshape(-1, *own), (T, *own))
    F, H, n = p["F"], p["H"], p["m0"].shape[-1]
    x, xx = p["m0"].copy(), np.empty((T, T, n, n), object)
    xx[0, 0] = p["P0"][0]
    for t in range(1, T):
        x[t] = F[t] @ x[t - 1] + p["u"][t]
        xx[t, :t] = F[t] @ xx[t - 1, :t]
        xx[:t, t] = xx[t, :t].mT
        xx[t, t] = xx[t, t - 1] @ F[t].T + p["Q"][t]
    xy = xx @ H.mT
    yy = H[:, None] @ xy
    yy[range(T), range(T)] += p["R"]
    xy, yy = xy.swapaxes(1, 2).reshape(T, n, -1), yy.swapaxes(1, 2).reshape(H[..., 0].size, -1)
    return x, ((H @ x[..., None])[..., 0] + p["d"]).ravel(), xx, xy, yy


def _condition(x, expected, xx, xy, yy, y):
    m, times = y.shape[1], np.arange(len(y))
    covs, cross, scale = xx[times, times], xx[times, times - 1], yy.diagonal().copy()
    filtered, log_likelihood = [], 0.0
    for k, value in enumerate(y.ravel()):
        if not value.is_nan():
            variance, error, g, rest = yy[k, k], value - expected[k], xy[..., k], np.s_[k + 1 :]
            if variance <= scale[k] * decimal.Decimal("1e-100"):
                return None
            log_likelihood -= (np.log(2 * np.pi * float(variance)) + float(error**2 / variance)) / 2
            gain, later = g / variance, yy[rest, k] / variance
            x, covs = x + gain * error, covs - gain[..., None] * g[:, None]
            cross = cross - gain[..., None] * g[times - 1, None]
            expected[rest] += later * error
            xy[..., rest] -= gain[..., None] * yy[k, rest]
            yy[rest, rest] -= later[:, None] * yy[k, rest]
        if k % m == m - 1:
            filtered.append((x[k // m], covs[k // m]))
    cross[0] = 0

    def posterior(**fields):
        floats = {name: np.array(value, float) for name, value in fields.items()}
        return SimpleNamespace(**floats, log_likelihood=log_likelihood)

    means, filtered_covs = zip(*filtered, strict=True)
    return posterior(means=means, covs=filtered_covs), posterior(
        means=x, covs=covs, cross_covs=cross
    )


def worst_error(actual, expected, floor=0.0):
    """The largest error of a posterior, in standard deviations or in products of two.

    A deviation counts as ``floor`` at least, and as no less than its mean can resolve.
    """
    stds = np.sqrt(np.abs(np.diagonal(expected.covs, axis1=1, axis2=2)))
    stds = stds + floor + 1e-6 * np.abs(expected.means) + 1e-140
    scales = {
        "means": stds,
        "covs": stds[:, :, None] * stds[:, None],
        "cross_covs": stds[:, :, None] * np.roll(stds, 1, 0)[:, None],
        "log_likelihood": 1 + abs(expected.log_likelihood),
    }
    gaps = {k: getattr(actual, k).detach().numpy() - v for k, v in vars(expected).items()}
    return np.max([np.abs(gap / scales[name]).max() for name, gap in gaps.items()])
