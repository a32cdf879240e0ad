import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal

import hybrid_ssm as hs
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.learning import regression
from hybrid_ssm.tasks.inversion.jmls.jump_linear import METHODS, JumpLinear, fit_dynamics
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem
from tests.inference.oracle import close, eye, randn

POLES, GAINS = torch.tensor([0.9, 0.2]).double(), torch.tensor([1.0, -1.0]).double()


def simulate(B=8, T=60):
    """Two modes that last 10 frames on average: x (B, T, 2), y (B, T, 2) and the lengths."""
    modes = ((torch.rand(B, T) < 0.1).cumsum(1) + torch.arange(B)[:, None]) % 2
    x = [randn(B, 2)]
    for t in range(1, T):
        x.append(POLES[modes[:, t], None] * x[-1] + 0.5 * randn(B, 2))
    x = torch.stack(x, 1)
    return x, GAINS[modes, None] * (x + 0.5) + 0.3 * randn(B, T, 2), torch.full((B,), T)


def started(x, y, K=2, order=0, noise=0.0, **settings):
    overall = OverallSystem(x.shape[2], y.shape[2], order, 1e-5)
    sequences = overall.fit(list(zip(x, y, strict=True)), torch.full(x.shape[2:], noise**2))
    model = JumpLinear(overall, torch.ones(K, K), **settings)
    model.start_from(sequences, model.clusters(sequences, seed=0))
    return model


def iterate(model, data, epochs):
    objectives = []
    for _ in range(epochs):
        statistics = model.expect(model.free_graph(), *data)
        objectives.append(statistics["log_likelihood"] + model.log_prior())
        model.maximise(statistics)
    return torch.stack(objectives)


def density(bank, k, inputs, outputs):
    mean = bank.matrix[k] @ inputs + bank.offset[k]
    return MultivariateNormal(mean, bank.noise[k]).log_prob(outputs)


def test_the_e_step_equals_the_sum_over_all_paths():
    x, y, _ = simulate()
    model, T = started(x, y, acoustic_weight=0.6), 4
    x, y, paths, weights = x[0, :T], y[0, :T], list(itertools.product((0, 1), repeat=T)), []
    for path in paths:
        frames = sum(density(model.observation, k, x[t], y[t]) for t, k in enumerate(path))
        steps = sum(
            model.transition[i, k].log() + density(model.dynamics, k, x[t], x[t + 1])
            for t, (i, k) in enumerate(itertools.pairwise(path))
        )
        weights.append(model.initial[path[0]].log() + steps + 0.6 * frames)
    weights = torch.stack(weights)
    probs = torch.einsum("p,ptk->tk", weights.softmax(0), eye(2)[torch.tensor(paths)])
    found = model.expect(model.free_graph(), x[None], y[None], torch.tensor([T]))
    close(found["log_likelihood"], weights.logsumexp(0))
    one = torch.ones(T, 1)
    frames, steps = torch.cat([one, x, y], 1), torch.cat([one[1:], x[:-1], x[1:]], 1)
    close(found["observation"], torch.einsum("tk,ti,tj->kij", probs, frames, frames))
    close(found["dynamics"], torch.einsum("tk,ti,tj->kij", probs[1:], steps, steps))


def test_baum_welch_recovers_the_modes():
    data = simulate(B=30)
    model = started(*data[:2])

    def error():
        order = model.observation.matrix[:, 0, 0].argsort(descending=True)
        return max(
            (model.observation.matrix[order] - GAINS[:, None, None] * eye(2)).abs().max(),
            (model.dynamics.matrix[order] - POLES[:, None, None] * eye(2)).abs().max(),
            (model.transition.diagonal() - 0.9).abs().max(),
        )

    assert error() > 0.3
    iterate(model, data, 25)
    assert error() < 0.08


@pytest.mark.parametrize(
    "settings",
    [{}, {"prior_frames": 20, "acoustic_weight": 0.4}, {"order": 2, "noise": 0.1}],
    ids=["ML", "MAP", "acceleration"],
)
def test_the_objective_never_falls(settings):
    data = simulate()
    gains = iterate(started(*data[:2], K=3, **settings), data, 10).diff()
    assert gains.min() > -1e-7 and gains.sum() > 10


@pytest.mark.parametrize("order", [0, 1])
def test_statistics_do_not_depend_on_the_batch_or_its_padding(order):
    x, y, _ = simulate(B=3)
    model, lengths = started(x, y, order=order, noise=0.1 * order), torch.tensor([60, 1, 17])
    x[0, 20:30, 1] = x[2, 10:] = torch.nan
    together = model.expect(model.free_graph(), x, y, lengths)
    apart = [
        model.expect(model.free_graph(), x[None, b, :T], y[None, b, :T], T[None])
        for b, T in enumerate(lengths)
    ]
    assert together["frames"] == 60 + 1 + 10
    for name, value in together.items():
        close(value, sum(each[name] for each in apart), 1e-7)


@pytest.mark.parametrize("degenerate", [False, True])
def test_too_many_modes_and_degenerate_channels_stay_positive_definite(degenerate):
    x, y, lengths = simulate(B=2, T=100)
    if degenerate:
        x = torch.cat([x, x[..., :1], torch.zeros_like(x[..., :1])], 2)
        y[:, 50:] = 0
    model = started(x, y, K=16)
    assert iterate(model, (x, y, lengths), 50).isfinite().all()
    for bank in (model.start, model.dynamics, model.observation):
        assert torch.linalg.eigvalsh(bank.noise).min() > 0.99e-5
    assert model.infer(model.free_graph(), y, lengths, "imm-smoother").means.isfinite().all()


def test_an_unseen_mode_is_the_overall_system_and_a_rare_one_is_near_it():
    x, y, lengths = simulate()
    model = started(x, y, K=3, least_frames=30)
    transcriptions = [torch.tensor([0])] * 7 + [torch.tensor([1])]
    lengths[7] = 2
    graph = ModeGraph.left_to_right(transcriptions, model.transition.diagonal())
    model.maximise(model.expect(graph, x, y, lengths))
    for bank, moments in (
        (model.dynamics, model.overall.dynamics),
        (model.observation, model.overall.observation),
    ):
        for found, overall in zip(bank(), regression.fit(moments, 2), strict=True):
            close(found[2], overall, 1e-5)
            assert 1e-4 < (found[1] - overall).abs().max() < 0.4


def test_the_prior_on_the_dynamics_follows_the_published_formulae():
    alpha, count, n = 0.3, 40, 2
    before, after = randn(count, n), randn(count, n)
    inputs = torch.cat([torch.ones(count, 1), before], 1)
    precision = alpha * inputs.T @ inputs
    weights = after.T @ inputs @ (inputs.T @ inputs + precision).inverse()
    residuals = after - inputs @ weights.T
    scatter = residuals.T @ residuals + weights @ precision @ weights.T + eye(n) / count
    F, u, Q = fit_dynamics(regression.moments(torch.cat([before, after], 1)), n, alpha, 0)
    close(torch.cat([u[0, :, None], F[0]], 1), weights)
    close(Q[0], scatter / (count + count + 2 * n + 2))


def test_a_weighted_likelihood_gives_the_posterior_of_that_power():
    x, y, _ = simulate()
    model, frame = started(x[..., :1], y, acoustic_weight=0.4), y[0, 0]
    model.observation.noise[0] *= 5
    grid = torch.linspace(-8, 8, 4001).double()[:, None]
    logs = [
        model.initial[k].log()
        + MultivariateNormal(model.start.offset[k], model.start.noise[k]).log_prob(grid)
        + 0.4 * MultivariateNormal(grid @ H.T + d, R).log_prob(frame)
        for k, (H, d, R) in enumerate(zip(*model.observation(), strict=True))
    ]
    weights = torch.cat(logs).softmax(0).view(2, -1)
    found = model.infer(model.free_graph(), frame[None, None], torch.tensor([1]), "imm-filter")
    close(found.mode_probs[0, 0], weights.sum(1), 1e-6)
    close(found.means[0, 0], weights.sum(0) @ grid, 1e-6)


@pytest.mark.parametrize("way", ["filter", "smoother"])
def test_the_multiple_model_method_is_kalman_along_the_viterbi_path(way):
    x, y, lengths = simulate()
    model = started(x, y)
    iterate(model, (x, y, lengths), 5)
    (F, u, Q), (H, d, R), (_, m0, P0) = model.dynamics(), model.observation(), model.start()
    marginals = MultivariateNormal((H @ m0[..., None])[..., 0] + d, H @ P0 @ H.mT + R)
    k = hs.viterbi(marginals.log_prob(y[:, :, None]), model.transition, model.initial).path
    along = hs.LinearGaussian(F[k], Q[k], H[k], R[k], m0[k[:, 0]], P0[k[:, 0]], u[k], d[k])
    expected = getattr(hs, f"kalman_{way}")(along, y)
    found = model.infer(model.free_graph(), y, lengths, f"mm-{way}")
    close(found.means, expected.means)
    close(found.variances, expected.variances)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_a_transcription_to_its_end(method):
    x, y, _ = simulate(B=2)
    model, lengths = started(x, y), torch.tensor([5, 60])
    spelled = [torch.tensor([0, 1, 0, 1, 0]), torch.tensor([1, 0, 1])]
    graph = ModeGraph.left_to_right(spelled, model.transition.diagonal())
    probs = model.infer(graph, y, lengths, method, prune=1e-150).mode_probs
    close(probs[0, :5], eye(5))
    close(probs[1, [0, 59]], eye(5)[[0, 2]])


def test_a_shortlist_keeps_the_modes_that_fit_each_frame_best():
    x, y, lengths = simulate()
    model = started(x, y, K=6)
    probs = model.infer(model.free_graph(), y, lengths, "imm-filter", shortlist=2).mode_probs
    close(
        probs.gather(2, model.acoustic_scores(y).topk(2).indices).sum(2), torch.ones(8, 60).double()
    )
