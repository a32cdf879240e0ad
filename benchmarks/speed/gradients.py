"""The Kalman smoother with the gradient, by every parameter, of a loss on all that it returns."""

from collections.abc import Iterator
from typing import Any

import jax
import torch

import hybrid_ssm as hs
from benchmarks.speed.kalman import dynamax_smoother
from benchmarks.speed.problems import Parameters, encoded, first, flat, linear_models, observations
from benchmarks.speed.race import Race, Runner

BATCH, FRAMES = 32, 200


def races() -> Iterator[Race]:
    for n, m in [(4, 4), (9, 12), (14, 13)]:
        p = linear_models(BATCH, n, m)
        yield _race(f"{n} x {m}, own matrices", p, {}, observations(p, BATCH, FRAMES))
    for n, m in [(4, 4), (14, 13)]:
        p = first(linear_models(1, n, m))
        y, dynamics = observations(p, BATCH, FRAMES), {k: p[k] for k in p if k not in "HR"}
        yield _race(f"{n} x {m}, H and R for each frame", encoded(BATCH, FRAMES, n, m), dynamics, y)
        yield _race(f"{n} x {m}, one model", {}, p, y)
        yield _race(f"{n} x {m}, 10,000 frames", {}, p, observations(p, 1, 10_000))


def _loss(means: Any, variances: Any, log_likelihood: Any) -> Any:
    return (means * means).sum() + variances.sum() - log_likelihood.sum()


def _race(name: str, own: Parameters, shared: Parameters, y: Any) -> Race:
    leaves = {k: torch.tensor(value, requires_grad=True) for k, value in (own | shared).items()}

    def ours() -> tuple[Any, ...]:
        post = hs.kalman_smoother(hs.LinearGaussian(**leaves), y, full_covs=False)
        loss = _loss(post.means, post.variances, post.log_likelihood)
        gradients = torch.autograd.grad(loss, [*leaves.values()])
        return loss.detach(), dict(zip(leaves, gradients, strict=True))

    def loss(p: Parameters, y: Any) -> Any:
        parts = ({k: p[k] for k in own}, y), {k: p[k] for k in shared}
        means, covs, log_likelihood = jax.vmap(dynamax_smoother, (0, None))(*parts)
        return _loss(means, covs.diagonal(0, -2, -1), log_likelihood)

    both, inputs = jax.jit(jax.value_and_grad(loss)), jax.device_put((own | shared, y))
    runs = ours, lambda: jax.block_until_ready(both(*inputs))
    we, peer = (Runner(run, y[..., 0].size, lambda result: flat(*result)) for run in runs)
    return Race(f"Kalman and gradient {name}", we, {"dynamax": peer})
