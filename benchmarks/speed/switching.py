"""The IMM filter and its gradient, with every transition possible and nothing pruned."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter
from jax.scipy.linalg import solve_triangular

import hybrid_ssm as hs
from benchmarks.speed.batching import jax_runners
from benchmarks.speed.problems import Parameters, first, flat, linear_models, observations
from benchmarks.speed.race import Race, Runner

LINEAR = ("F", "Q", "H", "R", "m0", "P0")


def races() -> Iterator[Race]:
    yield _filter_race(32, 14, 13)
    yield _gradient_race(8, 4, 4)  # at 14 x 13, JAX 0.10.2 never returns on two cores


def _problem(K: int, n: int, m: int, batch: int, frames: int) -> tuple[Parameters, np.ndarray]:
    # Similar modes, so that all of them keep some probability and none can be skipped.
    base, spread = linear_models(1, n, m), linear_models(K, n, m, seed=2)
    p = {name: 0.9 * base[name] + 0.1 * spread[name] for name in base}
    p["A"], p["initial"] = 0.9 * np.eye(K) + 0.1 / K, np.full(K, 1 / K)
    return p, observations(first(base), batch, frames)


def _ours(p: dict[str, Any], y: np.ndarray, **options: Any) -> hs.Posterior:
    modes = hs.LinearGaussian(*(p[name] for name in LINEAR))
    return hs.imm_filter(hs.Switching(modes, p["A"], p["initial"]), y, **options)


def _filter_race(K: int, n: int, m: int) -> Race:
    p, y = _problem(K, n, m, 8, 100)
    # Sharded, this program never returns on JAX 0.10.2 with two cores.
    peers = jax_runners("JAX", _jax_imm, y, p, shard=False) | {
        "filterpy": Runner(lambda: _filterpy(p, y[0]), 100)
    }
    ours = Runner(lambda: _ours(p, y).means, y[..., 0].size)
    return Race(f"IMM filter, {K} modes, {n} x {m}", ours, peers)


def _gradient_race(K: int, n: int, m: int) -> Race:
    """The log-likelihood of a batch, and its gradient by every parameter of one model."""
    p, y = _problem(K, n, m, 32, 200)
    leaves = {name: torch.tensor(value, requires_grad=True) for name, value in p.items()}

    def ours() -> np.ndarray:
        total = _ours(leaves, y, full_covs=False).log_likelihood.sum()
        gradients = torch.autograd.grad(total, [*leaves.values()])
        return flat(total.detach(), dict(zip(leaves, gradients, strict=True)))

    def loss(p: Parameters, y: Any) -> Any:
        return jax.vmap(_jax_imm, (0, None))(y, p)[-1].sum()

    both, inputs = jax.jit(jax.value_and_grad(loss)), jax.device_put((p, y))
    peers = {"JAX": Runner(lambda: flat(*both(*inputs)), y[..., 0].size)}
    name = f"IMM likelihood and gradient, {K} modes, {n} x {m}"
    return Race(name, Runner(ours, y[..., 0].size), peers, tolerance=1e-11)


def _filterpy(p: Parameters, y: np.ndarray) -> np.ndarray:
    K, m, n = p["H"].shape
    filters = [KalmanFilter(n, m) for _ in range(K)]
    for k, one in enumerate(filters):
        one.F, one.Q, one.H, one.R, one.x, one.P = (p[name][k].copy() for name in LINEAR)
    imm, means = IMMEstimator(filters, p["initial"], p["A"]), []
    for t, frame in enumerate(y):
        if t:
            imm.predict()
        imm.update(frame)
        means.append(imm.x.copy())
    return np.array([means])


def _jax_imm(y: Any, p: Parameters) -> tuple[Any, ...]:
    """Each frame's mean, covariance, mode probabilities and log-density. XLA drops the unused."""

    def update(x: Any, P: Any, H: Any, R: Any, frame: Any) -> tuple[Any, ...]:
        HP = H @ P
        L = jnp.linalg.cholesky(HP @ H.T + R)
        white = solve_triangular(L, jnp.column_stack([HP, frame - H @ x]), lower=True)
        W, e = white[:, :-1], white[:, -1]
        return x + W.T @ e, P - W.T @ W, -0.5 * e @ e - jnp.log(jnp.diag(L)).sum()

    def step(carry: tuple[Any, ...], frame: Any) -> tuple[Any, ...]:
        x, P, reach = carry
        x, P, density = jax.vmap(update, (0, 0, 0, 0, None))(x, P, p["H"], p["R"], frame)
        total = jax.nn.logsumexp(density, b=reach)
        probs = reach * jnp.exp(density - total)
        second = P + x[:, :, None] * x[:, None]
        mean = probs @ x
        cov = jnp.tensordot(probs, second, 1) - jnp.outer(mean, mean)
        reach = probs @ p["A"]
        weights = (probs[:, None] * p["A"] / reach).T
        x = weights @ x
        P = jnp.tensordot(weights, second, 1) - x[:, :, None] * x[:, None]
        predicted = (p["F"] @ x[..., None])[..., 0], p["F"] @ P @ p["F"].mT + p["Q"], reach
        return predicted, (mean, cov, probs, total - len(frame) * np.log(2 * np.pi) / 2)

    return jax.lax.scan(step, (p["m0"], p["P0"], p["initial"]), y)[1]
