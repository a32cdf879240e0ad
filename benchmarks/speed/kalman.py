"""The Kalman smoother. Everyone returns smoothed means and full covariances."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch_kf
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params
from simdkalman import primitives as simdkalman
from statsmodels.tsa.statespace import kalman_smoother as statsmodels

import hybrid_ssm as hs
from benchmarks.speed.batching import jax_runners
from benchmarks.speed.problems import Parameters, encoded, first, linear_models, observations
from benchmarks.speed.race import Race, Runner


def races() -> Iterator[Race]:
    for n, m in [(3, 12), (6, 6), (9, 12), (14, 13)]:
        yield _race(f"Kalman {n} x {m}, own matrices", linear_models(64, n, m), 64, 200)
    for n, m in [(4, 4), (14, 13)]:
        yield _per_frame_race(n, m)
    for n, m in [(3, 12), (14, 13)]:
        yield _race(f"Kalman {n} x {m}, one model", first(linear_models(1, n, m)), 64, 200)
    for n, m in [(3, 12), (14, 13)]:
        yield _race(f"Kalman {n} x {m}, 100,000 frames", first(linear_models(1, n, m)), 1, 100_000)


def _race(name: str, p: Parameters, batch: int, frames: int) -> Race:
    y = observations(p, batch, frames)
    ours = Runner(lambda: hs.kalman_smoother(hs.LinearGaussian(**p), y).means, batch * frames)
    peers = jax_runners(
        "dynamax", dynamax_smoother, *(((p, y),) if p["F"].ndim == 3 else (({}, y), p))
    )
    peers["statsmodels"] = _statsmodels(p, y[:8])
    if batch > 1:  # these two loop over the frames in Python, and take many seconds on one sequence
        peers |= {"torch-kf": _torch_kf(p, y), "simdkalman": _simdkalman(p, y)}
    return Race(name, ours, peers)


def _per_frame_race(n: int, m: int, batch: int = 64, frames: int = 200) -> Race:
    p = linear_models(batch, n, m)
    y, p = observations(p, batch, frames), p | encoded(batch, frames, n, m)
    shaped = p | {name: p[name][:, None] for name in "FQ"}
    ours = Runner(lambda: hs.kalman_smoother(hs.LinearGaussian(**shaped), y).means, batch * frames)
    peers = jax_runners("dynamax", dynamax_smoother, (p, y))
    return Race(f"Kalman {n} x {m}, H and R for each frame", ours, peers)


def dynamax_smoother(own: tuple[Parameters, Any], shared: Parameters) -> tuple[Any, ...]:
    """Means, covariances and the log-likelihood, for one sequence's parameters and data."""
    p = dict(shared) | own[0]
    zeros = {"dynamics_bias": 0 * p["m0"], "emissions_bias": 0 * own[1][0]}
    inputs = {"dynamics_input_weights": np.zeros((len(p["m0"]), 0))}
    inputs["emissions_input_weights"] = np.zeros((own[1].shape[1], 0))
    params = make_lgssm_params(p["m0"], p["P0"], p["F"], p["Q"], p["H"], p["R"], **zeros, **inputs)
    posterior = lgssm_smoother(params, own[1])
    return posterior.smoothed_means, posterior.smoothed_covariances, posterior.marginal_loglik


def _statsmodels(p: Parameters, y: np.ndarray) -> Runner:
    models = []
    for b, series in enumerate(y):
        own = {name: value[b] for name, value in p.items()} if p["F"].ndim == 3 else p
        m, n = own["H"].shape
        model = statsmodels.KalmanSmoother(
            m, n, smoother_output=statsmodels.SMOOTHER_STATE | statsmodels.SMOOTHER_STATE_COV
        )
        model.bind(series.copy())
        model["transition"], model["state_cov"], model["selection"] = own["F"], own["Q"], np.eye(n)
        model["design"], model["obs_cov"] = own["H"], own["R"]
        model.initialize_known(own["m0"], own["P0"])
        models.append(model)
    return Runner(lambda: [model.smooth().smoothed_state.T for model in models], y[..., 0].size)


def _torch_kf(p: Parameters, y: np.ndarray) -> Runner:
    F, Q, H, R, m0, P0 = map(torch.from_numpy, p.values())
    model = torch_kf.KalmanFilter(F, H, Q, R)
    measures = torch.from_numpy(y).transpose(0, 1)[..., None].contiguous()
    prior = torch_kf.GaussianState(m0[..., None].expand(len(y), -1, 1), P0)

    def run() -> torch.Tensor:
        filtered = model.filter(prior, measures, return_all=True)
        return model.rts_smooth(filtered, inplace=True).mean[..., 0].transpose(0, 1)

    return Runner(run, y[..., 0].size)


def _simdkalman(p: Parameters, y: np.ndarray) -> Runner:
    # Its KalmanFilter class takes one model only; its primitives take one for each sequence.
    F, Q, H, R, m0, P0 = p.values()

    def run() -> np.ndarray:
        states = [simdkalman.update(m0[..., None], P0, H, R, y[:, 0, :, None])]
        for frame in y.swapaxes(0, 1)[1:, ..., None]:
            states.append(simdkalman.update(*simdkalman.predict(*states[-1], F, Q), H, R, frame))
        for t in reversed(range(len(states) - 1)):
            states[t] = simdkalman.smooth(*states[t], F, Q, *states[t + 1])
        return np.stack([mean[..., 0] for mean, _ in states], 1)

    return Runner(run, y[..., 0].size)
