"""The IMM filter with 32 modes, every transition possible and nothing pruned."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from jax.scipy.linalg import solve_triangular

import hybrid_ssm as hs
from benchmarks.speed.batching import jax_runners
from benchmarks.speed.problems import Parameters, first, linear_models, observations
from benchmarks.speed.race import Race, Runner

K, N, M = 32, 14, 13


def races() -> Iterator[Race]:
    # Similar modes, so that all of them keep some probability and none can be skipped.
    base, spread = linear_models(1, N, M), linear_models(K, N, M, seed=2)
    p = {name: 0.9 * base[name] + 0.1 * spread[name] for name in base}
    p["A"], p["initial"] = 0.9 * np.eye(K) + 0.1 / K, np.full(K, 1 / K)
    y = observations(first(base), 8, 100)

    def ours() -> Any:
        modes = hs.LinearGaussian(*(p[name] for name in base))
        return hs.imm_filter(hs.Switching(modes, p["A"], p["initial"]), y).means

    # Sharded, this program never returns on JAX 0.10.2 with two cores.
    peers = jax_runners("JAX", _jax_imm, y, p, shard=False) | {
        "filterpy": Runner(lambda: _filterpy(p, y[0]), 100)
    }
    targets = {"filterpy": 500.0, "fastest": 8.0}
    yield Race(f"IMM filter, {K} modes, {N} x {M}", Runner(ours, y[..., 0].size), peers, targets)


def _filterpy(p: Parameters, y: np.ndarray) -> np.ndarray:
    filters = [KalmanFilter(N, M) for _ in range(K)]
    for k, one in enumerate(filters):
        one.F, one.Q, one.H, one.R, one.x, one.P = (p[name][k].copy() for name in list(p)[:6])
    imm, means = IMMEstimator(filters, p["initial"], p["A"]), []
    for t, frame in enumerate(y):
        if t:
            imm.predict()
        imm.update(frame)
        means.append(imm.x.copy())
    return np.array([means])


def _jax_imm(y: Any, p: Parameters) -> tuple[Any, ...]:
    def update(x: Any, P: Any, H: Any, R: Any, frame: Any) -> tuple[Any, ...]:
        HP = H @ P
        L = jnp.linalg.cholesky(HP @ H.T + R)
        white = solve_triangular(L, jnp.column_stack([HP, frame - H @ x]), lower=True)
        W, e = white[:, :-1], white[:, -1]
        return x + W.T @ e, P - W.T @ W, -0.5 * e @ e - jnp.log(jnp.diag(L)).sum()

    def step(carry: tuple[Any, ...], frame: Any) -> tuple[Any, ...]:
        x, P, reach = carry
        x, P, density = jax.vmap(update, (0, 0, 0, 0, None))(x, P, p["H"], p["R"], frame)
        probs = jax.nn.softmax(jnp.log(reach) + density)
        second = P + x[:, :, None] * x[:, None]
        mean = probs @ x
        cov = jnp.tensordot(probs, second, 1) - jnp.outer(mean, mean)
        reach = probs @ p["A"]
        weights = (probs[:, None] * p["A"] / reach).T
        x = weights @ x
        P = jnp.tensordot(weights, second, 1) - x[:, :, None] * x[:, None]
        predicted = (p["F"] @ x[..., None])[..., 0], p["F"] @ P @ p["F"].mT + p["Q"], reach
        return predicted, (mean, cov, probs)

    return jax.lax.scan(step, (p["m0"], p["P0"], p["initial"]), y)[1]
