"""Random models, and their exact posteriors by methods that share nothing with the filters."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import hybrid_ssm as hs

RANKS = {"F": 2, "u": 1, "Q": 2, "H": 2, "d": 1, "R": 2, "m0": 1, "P0": 2}
PRIOR = ("m0", "P0")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def eye(n):
    return torch.eye(n, dtype=torch.float64)


def covariance(*leading, size):
    root = randn(*leading, size, size)
    return root @ root.mT / size + 0.2 * eye(size)


def random_model(n=3, m=2, leading=(), modes=()):
    """Dense and stable. ``leading`` is (), (B,) or (B, T), and ``modes`` is () or (K,)."""
    timed, once = (*leading, *modes), (*leading[:1], *modes)
    return hs.LinearGaussian(
        F=0.9 * torch.linalg.qr(randn(*timed, n, n)).Q,
        u=randn(*timed, n),
        Q=covariance(*timed, size=n),
        H=randn(*timed, m, n),
        d=randn(*timed, m),
        R=covariance(*timed, size=m),
        m0=randn(*once, n),
        P0=covariance(*once, size=n),
    )


def random_switching(K=3, n=3, m=2, leading=()):
    transition = (randn(*leading, K, K) + 2 * eye(K)).softmax(-1)
    initial = randn(*leading[:1], K).softmax(-1)
    return hs.Switching(random_model(n, m, leading, (K,)), transition, initial)


def with_gaps(y, share=0.25):
    return y.masked_fill(torch.rand(y.shape) < share, torch.nan)


def mapped(model, change):
    """The model with ``change(name, value)`` for each parameter."""
    return replace(model, **{name: change(name, value) for name, value in vars(model).items()})


def sequence_of(model, b, length):
    """One sequence's share of a model whose parameters all have every leading dimension."""
    return mapped(model, lambda k, v: v[b : b + 1] if k in PRIOR else v[b : b + 1, :length])


def as_functions(model):
    """A shared linear model in disguise, so that the filters have to linearise it."""
    F, Q, H, R, *rest = (getattr(model, k) for k in ("F", "Q", "H", "R", "m0", "P0", "u", "d"))
    return hs.NonlinearGaussian(lambda x: x @ F.T.to(x), Q, lambda x: x @ H.T.to(x), R, *rest)


def joint(model, T):
    """The mean and covariance of all states, then all observations, of one sequence."""
    p = {}
    for name, rank in RANKS.items():
        value = getattr(model, name).detach().numpy()
        own = value.shape[-rank:]
        p[name] = np.broadcast_to(value.reshape(-1, *own), (1 if name in PRIOR else T, *own))
    n = p["m0"].size
    steps = np.eye(T * n)
    for t in range(1, T):
        steps[t * n : (t + 1) * n, (t - 1) * n : t * n] = -p["F"][t]
    to_states = np.linalg.inv(steps)
    to_all = np.vstack([to_states, block_diag(*p["H"]) @ to_states])
    mean = to_all @ np.concatenate([*p["m0"], *p["u"][1:]])
    cov = to_all @ block_diag(*p["P0"], *p["Q"][1:]) @ to_all.T
    mean[T * n :] += p["d"].ravel()
    cov[T * n :, T * n :] += block_diag(*p["R"])
    return mean, cov


def conditioned(model, y):
    """`joint` given the values of ``y (T, m)`` that are not NaN, and their log-density."""
    mean, cov = joint(model, len(y))
    values = y.numpy().ravel()
    seen = len(mean) - len(values) + np.flatnonzero(~np.isnan(values))
    if not len(seen):
        return mean, cov, 0.0
    values, S = values[~np.isnan(values)], cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, cov[seen]).T
    density = multivariate_normal.logpdf(values, mean[seen], S)
    return mean + gain @ (values - mean[seen]), cov - gain @ cov[seen], density


def dense(model, y, smoothed=True):
    """The posterior of one sequence ``y (T, m)``."""
    T, n = len(y), model.F.shape[-1]
    if not smoothed:
        later = torch.arange(T)[:, None]
        each = [dense(model, y.masked_fill(later > t, torch.nan)) for t in range(T)]
        return SimpleNamespace(
            means=np.stack([each[t].means[t] for t in range(T)]),
            covs=np.stack([each[t].covs[t] for t in range(T)]),
            log_likelihood=each[-1].log_likelihood,
        )
    mean, cov, density = conditioned(model, y)
    blocks, t = cov[: T * n, : T * n].reshape(T, n, T, n), np.arange(T)
    return SimpleNamespace(
        means=mean[: T * n].reshape(T, n),
        covs=blocks[t, :, t],
        cross_covs=blocks[t, :, t - 1] * (t > 0)[:, None, None],
        log_likelihood=density,
    )


def along(bank, path):
    """The linear model that follows one path through a bank of modes."""
    path = torch.as_tensor(path)

    def chosen(name, value):
        if value.ndim == RANKS[name]:
            return value
        return value[path[0]] if name in PRIOR else value[path][None]

    return mapped(bank, chosen)


def all_paths(model, y):
    """The smoothed posterior of a switching model, summed over every path of modes."""
    K, A = len(model.initial), model.transition.numpy()
    paths = np.array(list(itertools.product(range(K), repeat=len(y))))
    each = [dense(along(model.modes, path), y) for path in paths]
    chain = model.initial.numpy()[paths[:, 0]] * A[paths[:, :-1], paths[:, 1:]].prod(1)
    scores = np.log(chain) + [part.log_likelihood for part in each]
    weights = np.exp(scores - logsumexp(scores))
    means = np.stack([part.means for part in each])
    gaps = means - np.tensordot(weights, means, 1)
    spreads = np.stack([part.covs for part in each]) + gaps[..., None] * gaps[..., None, :]
    return SimpleNamespace(
        means=np.tensordot(weights, means, 1),
        covs=np.tensordot(weights, spreads, 1),
        mode_probs=np.tensordot(weights, np.eye(K)[paths], 1),
        log_likelihood=logsumexp(scores),
    )


def close(actual, expected, tolerance=1e-9):
    actual, expected = (
        value.detach().numpy() if torch.is_tensor(value) else value for value in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def agree(actual, expected, tolerance=1e-9):
    """Every array of the posterior ``expected`` is in ``actual`` too."""
    for name, value in vars(expected).items():
        if name != "final":
            close(getattr(actual, name), value, tolerance)


def row(posterior, b, length=None):
    """One sequence of a posterior, without its padding."""
    fields = {k: v[b] for k, v in vars(posterior).items() if k != "final"}
    return SimpleNamespace(**{k: v[:length] if v.ndim else v for k, v in fields.items()})
