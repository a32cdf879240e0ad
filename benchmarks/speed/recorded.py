"""Functions that the core has recorded, against dynamax and filterpy.

Every call of ours records ``f`` and ``h`` anew, and that is timed too.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from dynamax import nonlinear_gaussian_ssm as dynamax
from filterpy.kalman import ExtendedKalmanFilter

import hybrid_ssm as hs
from benchmarks.speed.batching import jax_runners
from benchmarks.speed.nonlinear_models import NETWORKS, PHYSICS, Model
from benchmarks.speed.race import Race, Runner

_PRIOR = 0.01  # the variance of each state


def races() -> Iterator[Race]:
    for model in (*PHYSICS, *NETWORKS):
        yield _filter(model, 64, 400)
        yield _gradient(model, "extended", 64, 400)
        yield _gradient(model, "unscented", 64, 400)
        yield _filter(model, 1, 20_000)
        yield _gradient(model, "extended", 16, 100)
    yield _cell(fixed=True)
    yield _cell(fixed=False)


def _ours(model: Model, p: dict[str, torch.Tensor]) -> hs.NonlinearGaussian:
    f, h = partial(model.f, torch, p), partial(model.h, torch, p)
    return hs.NonlinearGaussian(f, p["Q"], h, p["R"], model.m0, _PRIOR * np.eye(len(model.m0)))


def _theirs(model: Model, p: Any) -> Any:
    f, h = partial(model.f, jnp, p), partial(model.h, jnp, p)
    return dynamax.ParamsNLGSSM(model.m0, _PRIOR * jnp.eye(len(model.m0)), f, p["Q"], h, p["R"])


def _drawn(model: Model, batch: int, frames: int) -> tuple[dict[str, torch.Tensor], np.ndarray]:
    p = {name: torch.tensor(value) for name, value in model.learned.items()}
    draw = hs.sample(_ours(model, p), frames, batch, generator=torch.Generator().manual_seed(0))
    return p, draw.observations.numpy()


def _filter(model: Model, batch: int, frames: int) -> Race:
    p, y = _drawn(model, batch, frames)

    def theirs(y: Any, p: Any) -> tuple[Any, ...]:
        posterior = dynamax.extended_kalman_filter(_theirs(model, p), y)
        return posterior.filtered_means, posterior.filtered_covariances, posterior.marginal_loglik

    ours = Runner(lambda: hs.extended_filter(_ours(model, p), y).means, batch * frames)
    peers = jax_runners("dynamax", theirs, y, model.learned)
    return Race(f"Extended filter, {batch} x {frames}, {model.name}", ours, peers, 1e-5)


def _gradient(model: Model, family: str, batch: int, frames: int) -> Race:
    p, y = _drawn(model, batch, frames)
    leaves = [p[name].requires_grad_() for name in sorted(p)]

    def ours() -> Any:
        posterior = getattr(hs, f"{family}_filter")(_ours(model, p), y, full_covs=False)
        return torch.autograd.grad(posterior.log_likelihood.sum(), leaves)

    def likelihood(p: Any, y: Any) -> Any:
        points = [dynamax.UKFHyperParams(1, 2, 0)] if family == "unscented" else []
        run = getattr(dynamax, f"{family}_kalman_filter")
        return jax.vmap(lambda y: run(_theirs(model, p), y, *points).marginal_loglik)(y).sum()

    def compared(gradients: Any) -> np.ndarray:
        """Those by the functions' parameters, summed over any shares of the batch."""
        pairs = zip(sorted(p), jax.tree.leaves(gradients), strict=True)
        sums = [
            np.reshape(np.asarray(g), (-1, p[k].numel())).sum(0) for k, g in pairs if k in model.p
        ]
        return np.concatenate(sums)

    # A share for each core, each of which sums its own gradient.
    shares, peers = y.reshape(jax.device_count(), -1, *y.shape[1:]), {}
    for name, runner in jax_runners(
        "dynamax", lambda y, p: [jax.grad(likelihood)(p, y)], shares, model.learned
    ).items():
        peers[name] = Runner(runner.run, batch * frames, compared)
    name = f"{family.title()} filter and gradient, {batch} x {frames}, {model.name}"
    return Race(name, Runner(ours, batch * frames, compared), peers, 1e-5)


def _cell(fixed: bool) -> Race:
    """filterpy has hand-written Jacobians, and starts from the state after the first frame."""
    model = PHYSICS[0]
    p, (y,) = _drawn(model, 1, 500)
    cell = hs.nn.ExtendedKalmanCell(_ours(model, p), fixed=fixed)
    start, (g, drag) = cell(y[0])[1], (float(model.p[name]) for name in ("g", "drag"))

    def ours() -> torch.Tensor:
        state = start
        for frame in y[1:]:
            posterior, state = cell(frame, state)
        return posterior.means

    class Pendulum(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            angle, speed = self.x
            a, b = -0.02 * g * np.cos(angle), 1 - 0.02 * drag
            speed = b * speed - 0.02 * g * np.sin(angle)
            self.x = np.array([angle + 0.02 * speed, speed])
            self.F = np.array([[1 + 0.02 * a, 0.02 * b], [a, b]])

    def theirs() -> np.ndarray:
        peer = Pendulum(2, 1)
        peer.x, peer.P = start.mean[0].numpy(), start.cov[0].numpy()
        peer.Q, peer.R = model.learned["Q"], model.learned["R"]
        for frame in y[1:]:
            peer.predict()
            peer.update(frame, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        return peer.x

    name = f"ExtendedKalmanCell, fixed={fixed}, {model.name}, one step"
    return Race(name, Runner(ours, len(y) - 1), {"filterpy": Runner(theirs, len(y) - 1)})
