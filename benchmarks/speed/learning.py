"""One iteration of EM, for a linear system and for a hidden Markov model."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pykalman
import torch
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from hmmlearn.hmm import GaussianHMM

import hybrid_ssm as hs
from benchmarks.speed.problems import Parameters, first, linear_models, observations
from benchmarks.speed.race import Race, Runner
from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.learning import regression


def races() -> Iterator[Race]:
    yield _linear(batch=1, frames=5000)
    yield _linear(batch=64, frames=200)
    yield _baum_welch()


def _linear(batch: int, frames: int) -> Race:
    """Everyone learns the matrices, the noises and the start, and returns the new ``F``."""
    p = first(linear_models(1, 14, 13))
    y = observations(p, batch, frames)

    def ours() -> torch.Tensor:
        return hs.fit_linear(hs.LinearGaussian(**p), y, iterations=1, frozen=["u", "d"]).model.F

    peers = {"dynamax": Runner(_dynamax(p, y), batch * frames)}
    if batch == 1:  # pykalman learns from one sequence only
        peers["pykalman"] = Runner(lambda: _pykalman(p, y[0]), frames)
    name = f"EM, linear 14 x 13, {batch} x {frames:,} frames"
    return Race(name, Runner(ours, batch * frames), peers)


def _dynamax(p: Parameters, y: np.ndarray) -> Any:
    model = LinearGaussianSSM(14, 13, has_dynamics_bias=False, has_emissions_bias=False)
    params, properties = model.initialize(
        initial_mean=p["m0"],
        initial_covariance=p["P0"],
        dynamics_weights=p["F"],
        dynamics_covariance=p["Q"],
        emission_weights=p["H"],
        emission_covariance=p["R"],
    )

    @jax.jit  # the body of its fit_em, which would compile again at every call
    def step(params: Any, y: Any) -> Any:
        statistics, _ = jax.vmap(model.e_step, (None, 0))(params, y)
        return model.m_step(params, properties, statistics, None)[0]

    inputs = jax.device_put((params, y))
    return lambda: jax.block_until_ready(step(*inputs)).dynamics.weights


def _pykalman(p: Parameters, y: np.ndarray) -> np.ndarray:
    start = {"initial_state_mean": p["m0"], "initial_state_covariance": p["P0"]}
    model = pykalman.KalmanFilter(p["F"], p["H"], p["Q"], p["R"], **start)
    parts = [f"{a}_{b}" for a in ("transition", "observation") for b in ("matrices", "covariance")]
    return model.em(y, n_iter=1, em_vars=[*parts, *start]).transition_matrices


def _baum_welch(K: int = 32, size: int = 27, batch: int = 64, frames: int = 200) -> Race:
    """The calls that the JMLS makes, on plain Gaussians. Both return the new covariances."""
    p, random = linear_models(K, size, size), np.random.default_rng(0)
    means, covs, initial = 0.3 * p["m0"], p["P0"], np.full(K, 1 / K)
    A = 0.9 * np.eye(K) + 0.1 / K
    modes = random.integers(K, size=batch * frames // 10).repeat(10)
    z = means[modes] + random.normal(size=(len(modes), size))

    def ours() -> torch.Tensor:
        bank = Affine(*map(torch.from_numpy, (np.zeros((K, size, 0)), means, covs)))
        emissions = regression.log_densities(bank, torch.from_numpy(z))
        chain = hs.forward_backward(emissions.view(batch, frames, K), A, initial)
        torch.nn.functional.normalize(chain.counts.sum(0), 1, -1)
        moments = regression.moments(torch.from_numpy(z), chain.probs.view(-1, K))
        return regression.fit(moments, 0).noise

    def hmmlearn(implementation: str) -> np.ndarray:
        settings = {"n_iter": 1, "init_params": "", "implementation": implementation}
        model = GaussianHMM(K, "full", covars_prior=0, **settings)
        model.startprob_, model.transmat_, model.means_, model.covars_ = initial, A, means, covs
        return model.fit(z, [frames] * batch).covars_

    peers = {f"hmmlearn, {k}": Runner(lambda k=k: hmmlearn(k), len(z)) for k in ("log", "scaling")}
    name = f"Baum-Welch, {K} modes, {size} dimensions"
    return Race(name, Runner(ours, len(z)), peers)
