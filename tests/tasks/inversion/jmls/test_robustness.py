"""Baum-Welch on data and sizes that make EM fail elsewhere."""

from dataclasses import replace

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.learning import regression
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.tasks.inversion.jmls.jump_linear import JumpLinear
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem
from tests.inference.oracle import close, random_switching

FLOOR = 1e-5


def started(K, x, y, prior_frames):
    overall = OverallSystem(x.shape[2], y.shape[2], order=0, floor=FLOOR)
    model = JumpLinear(overall, torch.ones(K, K, dtype=torch.bool), prior_frames)
    sequences = overall.fit(list(zip(x, y, strict=True)), torch.zeros(x.shape[2]))
    model.start_from(sequences, model.clusters(sequences, seed=0))
    return model


def expect(model, x, y, lengths=None):
    lengths = [x.shape[1]] * len(x) if lengths is None else lengths
    return model.expect(model.free_graph(), x, y, torch.tensor(lengths))


def iterate(model, x, y, iterations):
    """Run EM, whose objective must not fall and whose covariances must keep their floor."""
    objectives = []
    for _ in range(iterations):
        statistics = expect(model, x, y)
        objectives.append((statistics["log_likelihood"] + model.log_prior()) / statistics["frames"])
        model.maximise(statistics)
    assert torch.stack(objectives).diff().min() > -1e-8
    assert all(value.isfinite().all() for value in model.state_dict().values())
    for bank in (model.start, model.dynamics, model.observation):
        assert torch.linalg.eigvalsh(bank.noise).min() > 0.999 * FLOOR
    return objectives


@pytest.mark.parametrize("prior_frames", [0, 10])
def test_far_more_modes_than_the_data_has(prior_frames):
    x, y, _ = hs.sample(random_switching(2), 100, 2)
    model = started(16, x, y, prior_frames)
    iterate(model, x, y, 20)

    model.observation.offset[5] = 1e4  # no frame can be this mode's now
    model.maximise(expect(model, x, y))
    prior = regression.fit(model.overall.observation, 3, FLOOR)
    for actual, expected in zip(model.observation(), prior, strict=True):
        close(actual[5], expected, 1e-3)


def standardised(values):
    scaler = Standardiser(values.shape[2])
    scaler.fit(values.flatten(0, 1))
    return scaler(values)


@pytest.mark.parametrize("prior_frames", [0, 10])
def test_silence_and_degenerate_channels_at_any_scale(prior_frames):
    x, y, _ = hs.sample(random_switching(2), 60, 4)
    y[:, 30:] = -20
    x, y = (torch.cat([v, v[..., :1], torch.full_like(v[..., :1], 3)], 2) for v in (x, y))
    ends = []
    for scale in (2**-20, 2**20):
        data = standardised(scale * x), standardised(y / scale)
        ends.append(iterate(started(4, *data, prior_frames), *data, 50)[-1])
    close(*ends)


def test_the_objective_never_falls_from_the_truth():
    truth = random_switching(2)
    bank = replace(truth.modes, m0=torch.full((3,), 50.0))
    x, y, _ = hs.sample(replace(truth, modes=bank), 30, 20)
    model = started(2, x, y, prior_frames=1)
    model.dynamics.assign((bank.F, bank.u, bank.Q))
    model.observation.assign((bank.H, bank.d, bank.R))
    model.transition, model.initial = truth.transition, truth.initial
    objectives = iterate(model, x, y, 15)
    assert objectives[-1] > objectives[0]


@pytest.mark.parametrize("fill", [0, torch.nan, 1e30])
def test_statistics_depend_on_neither_batches_nor_padding(fill):
    (x, y, _), lengths = hs.sample(random_switching(2), 50, 4), [1, 2, 7, 50]
    model = started(3, x, y, prior_frames=1)
    singles = [expect(model, x[[b], : lengths[b]], y[[b], : lengths[b]]) for b in (3, 0, 2, 1)]
    padding = torch.arange(50) >= torch.tensor(lengths)[:, None]
    x[padding] = y[padding] = fill
    for name, value in expect(model, x, y, lengths).items():
        close(value, sum(each[name] for each in singles))
