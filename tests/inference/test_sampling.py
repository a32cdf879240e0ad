from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import (
    as_functions,
    close,
    eye,
    joint,
    mapped,
    randn,
    random_model,
    random_switching,
)


@pytest.mark.parametrize("kind", ["per frame", "functions", "singular"])
def test_draws_have_the_joint_mean_and_covariance(kind):
    model = random_model(leading=(1, 3) if kind == "per frame" else ())
    if kind == "singular":
        model = replace(model, Q=torch.ones(3, 3), P0=0 * eye(3))
    x, y, modes = hs.sample(as_functions(model) if kind == "functions" else model, 3, 20_000)
    draws, (mean, cov) = torch.cat([x.flatten(1), y.flatten(1)], 1).numpy(), joint(model, 3)
    stds = np.sqrt(cov.diagonal()) + 1e-6
    close((draws.mean(0) - mean) / stds, 0, 0.03)
    close((np.cov(draws.T) - cov) / np.outer(stds, stds), 0, 0.04)
    assert modes is None


def test_modes_follow_the_chain_and_govern_their_frames():
    model = random_switching()
    bank = mapped(model.modes, lambda name, value: 0 * value if name in ("Q", "R", "P0") else value)
    x, y, modes = hs.sample(replace(model, modes=bank), 2, 20_000)
    first, second = modes.T
    pairs = (3 * first + second).bincount().view(3, 3) / 20_000
    close(pairs, model.initial[:, None] * model.transition, 0.01)
    close(x[:, 0], bank.m0[first])
    close(x[:, 1], torch.einsum("bij,bj->bi", bank.F[second], x[:, 0]) + bank.u[second])
    close(y, torch.einsum("btij,btj->bti", bank.H[modes], x) + bank.d[modes])


def test_a_generator_repeats_its_draws():
    model = random_switching()
    a, b, c = (hs.sample(model, 5, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2))
    assert torch.equal(a.observations, b.observations) and not torch.equal(a.states, c.states)


def test_draws_are_differentiable():
    model = replace(random_model(), m0=randn(3).requires_grad_())
    hs.sample(model, 2).states[0, 1].sum().backward()
    close(model.m0.grad, model.F.sum(0))


@pytest.mark.parametrize("frames", [0, 2.5, None])
def test_a_bad_count_is_named(frames):
    with pytest.raises(hs.InputError, match="frames: expected a whole number, 1 or more"):
        hs.sample(random_model(), frames)
