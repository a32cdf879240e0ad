from pathlib import Path

import torch
from torch import nn

from hybrid_ssm.learning.muon import Muon, keep_average, orthogonalise
from hybrid_ssm.training.checkpoint import read_checkpoint


def test_orthogonalising_keeps_the_singular_vectors_and_levels_the_values():
    matrix = torch.randn(12, 5) * torch.logspace(0, 1, 5)
    U, _, Vh = torch.linalg.svd(matrix, full_matrices=False)
    core = U.T @ orthogonalise(matrix) @ Vh.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-4, rtol=0)
    assert core.diag().min() > 0.6 and core.diag().max() < 1.25


def test_the_other_parameters_follow_adam():
    ours, theirs = (nn.Parameter(torch.ones(3)) for _ in range(2))
    optimisers = (
        Muon(nn.ParameterList([ours]), [], 0.05, 0.4),
        torch.optim.Adam([theirs], 0.01, (0.9, 0.98)),
    )
    for gradient in torch.randn(20, 3):
        ours.grad = theirs.grad = gradient
        for optimiser in optimisers:
            optimiser.step()
    torch.testing.assert_close(ours, theirs)


def test_a_stored_optimiser_of_format_2_takes_the_step_that_it_would_have():
    path = Path(__file__).parents[1] / "released/format_2/inversion_hybrid/last.ckpt"
    stored = torch.load(path)["optimizer_states"][0]
    (first, second), states = (
        stored["param_groups"],
        [v for _, v in sorted(stored["state"].items())],
    )
    weights = nn.ParameterList(torch.ones_like(state["momentum"]) for state in states)
    optimiser = Muon(weights, list(weights)[: len(first["params"])], 1, 0)
    optimiser.load_state_dict(read_checkpoint(path)["optimizer_states"][0])
    gradients = [torch.randn_like(each) for each in weights]
    for each, gradient in zip(weights, gradients, strict=True):
        each.grad = gradient
    optimiser.step()

    lr, g, t = first["lr"], gradients[0], second["steps"] + 1
    direction = orthogonalise(0.19 * g + 0.81 * states[0]["momentum"])
    step = first["decay"] + max(1, len(g) / g.shape[1]) ** 0.5 * direction
    torch.testing.assert_close(weights[0], 1 - lr * step)
    mean = (0.9 * states[-1]["momentum"] + 0.1 * gradients[-1]) / (1 - 0.9**t)
    square = (0.98 * states[-1]["squares"] + 0.02 * gradients[-1] ** 2) / (1 - 0.98**t)
    torch.testing.assert_close(weights[-1], 1 - lr / 5 * mean / square.sqrt(), atol=1e-6, rtol=0)


def test_the_average_lags_a_ramp_by_a_ninth():
    average, learner = (nn.ParameterList([torch.zeros(())]) for _ in range(2))
    for step in range(1, 901):
        learner[0].data.fill_(step)
        keep_average(average, learner, step)
    assert 799 < average[0] < 802


def test_a_matrix_reaches_its_target():
    weights, target = nn.Parameter(torch.zeros(4, 6)), torch.randn(4, 6)
    optimiser = Muon(nn.ParameterList([weights]), [weights], 0.03, 0)
    for _ in range(300):
        weights.grad = weights.detach() - target
        optimiser.step()
    assert (weights - target).abs().max() < 0.1
