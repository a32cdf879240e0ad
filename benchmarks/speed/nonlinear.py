"""The extended smoother through a network."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import torch
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

import hybrid_ssm as hs
from benchmarks.speed.batching import jax_runners
from benchmarks.speed.problems import Parameters, first, linear_models, observations
from benchmarks.speed.race import Race, Runner
from hybrid_ssm.nn import MLPObservation


def races() -> Iterator[Race]:
    torch.manual_seed(0)
    p, network = first(linear_models(1, 3, 12)), MLPObservation(3, 12, 8).requires_grad_(False)
    states = observations(p | {"H": p["F"], "R": 1e-9 * p["Q"]}, 64, 200)
    noise = observations(p | {"H": 0 * p["H"]}, 64, 200, seed=2)
    y = network(torch.from_numpy(states)).numpy() + noise

    def ours() -> torch.Tensor:
        model = hs.NonlinearGaussian(p["F"], p["Q"], network, p["R"], p["m0"], p["P0"])
        return hs.extended_smoother(model, y).means

    weights = {name: value[0].numpy() for name, value in network.named_parameters()}
    peers = jax_runners("dynamax", _dynamax, y, p | weights)
    yield Race("Extended smoother, 3-8-12", Runner(ours, y[..., 0].size), peers)


def _dynamax(y: Any, p: Parameters) -> tuple[Any, ...]:
    def observe(x: Any) -> Any:
        return p["w2"] @ (1.72 * jnp.tanh(2 / 3 * (p["w1"] @ x + p["b1"]))) + p["b2"]

    params = ParamsNLGSSM(p["m0"], p["P0"], lambda x: p["F"] @ x, p["Q"], observe, p["R"])
    posterior = extended_kalman_smoother(params, y)
    return posterior.smoothed_means, posterior.smoothed_covariances, posterior.marginal_loglik
