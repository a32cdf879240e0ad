"""Textbook models, each a function of its prior's variance."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

import hybrid_ssm as hs

FRAMES = 24


def model(F, Q, H, R, P0):
    F = np.array(F, float)
    P0 = P0 * np.eye(len(F)) if np.ndim(P0) == 0 else P0
    return hs.LinearGaussian(F, Q, H, R, np.zeros(len(F)), P0)


def local_level(prior):
    return model([[1]], 0.3, 1, 1, prior)


def local_trend(prior):
    return model([[1, 1], [0, 1]], np.diag([0.3, 0.01]), [[1, 0]], 1, prior)


def smooth_trend(prior):
    """The Hodrick-Prescott filter."""
    return model([[1, 1], [0, 1]], np.diag([0, 1 / 1600]), [[1, 0]], 1, prior)


def seasonal_dummies(prior):
    F = block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
    return model(F, np.diag([0.1, 0, 0.05, 0, 0]), [[1, 0, 1, 0, 0]], 0.5, prior)


def _arma(ar, ma):
    """``F``, ``Q`` and the stationary covariance, in Harvey's form."""
    n = max(len(ar), len(ma) + 1)
    F, g = np.eye(n, k=1), np.pad([1, *ma], (0, n - len(ma) - 1))
    F[: len(ar), 0] = ar
    P = solve_discrete_lyapunov(F, np.outer(g, g))
    return F, np.outer(g, g), (P + P.T) / 2


def arma(_):
    F, Q, P0 = _arma([0.5, -0.25], [0.375])
    return model(F, Q, [[1, 0]], 0, P0)


def airline(prior):
    """ARIMA(0,1,1)(0,1,1) with period 4: five lags of y, then the moving average."""
    F, Q, P0 = _arma([], [-0.5, 0, 0, -0.25, 0.125])
    H = np.array([[1, 0, 0, 1, -1, 1, 0, 0, 0, 0, 0]], float)
    F = block_diag(np.eye(5, k=-1), F)
    F[0] = H[0]
    return model(F, block_diag(np.zeros((5, 5)), Q), H, 0, block_diag(prior * np.eye(5), P0))


def one_shock(prior):
    """Two states that one noise drives, so that their difference becomes known."""
    return model([[0.6, 0.3], [0.3, 0.6]], np.ones((2, 2)), [[1, 0]], 1, prior)


def constant_velocity(prior):
    g = np.array([0.5, 1])
    F, Q, H = (np.kron(np.eye(2), each) for each in ([[1, 1], [0, 1]], np.outer(g, g), [[1, 0]]))
    return model(F, Q / 16, H, [[1, 0.5], [0.5, 1]], prior)


def constant_acceleration(prior):
    g = np.array([0.5, 1, 1])
    return model([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], np.outer(g, g) / 64, [[1, 0, 0]], 1, prior)


def coordinated_turn(prior, rate=0.2):
    s, c = np.sin(rate), np.cos(rate)
    along, across = s / rate, (1 - c) / rate
    F = [[1, along, 0, -across], [0, c, 0, -s], [0, across, 1, along], [0, s, 0, c]]
    straight = constant_velocity(prior)
    return model(F, straight.Q, straight.H, straight.R, prior)


def regression(prior):
    """Fixed coefficients: an intercept, a slope, and a dummy that comes in half way."""
    t = np.arange(FRAMES)
    H = np.stack([np.ones(FRAMES), np.sin(t), t >= FRAMES // 2], -1)
    return model(np.eye(3), np.zeros((3, 3)), H[None, :, None], 0.25, prior)


def never_observed(prior):
    """Only the sum of the first two states is seen, and nothing of the cycle in the others."""
    F = block_diag(np.eye(2), [[0, -1], [1, 0]])
    return model(F, np.diag([0.25, 0.5, 0, 0]), [[1, 1, 0, 0]], 1, prior * np.diag([1, 1, 1, 4]))


def decay(prior):
    """No noise in the dynamics: the fast mode is soon known to all of float64's digits."""
    return model([[0.5, 0.4], [0.4, 0.5]], np.zeros((2, 2)), [[1, 0]], 0.01, prior)


GALLERY = [
    local_level,
    local_trend,
    smooth_trend,
    seasonal_dummies,
    arma,
    airline,
    one_shock,
    constant_velocity,
    constant_acceleration,
    coordinated_turn,
    regression,
    never_observed,
    decay,
]


def observations(make):
    """``(FRAMES, m)`` from the model, with the first frame and a few more values missing."""
    y = hs.sample(make(1.0), FRAMES).observations[0]
    y[[0, 13, 14]] = y[7, 0] = np.nan
    return y
