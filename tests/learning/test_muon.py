import torch
from torch import nn

from hybrid_ssm.learning.muon import Muon, orthogonalise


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


def test_a_matrix_reaches_its_target():
    weights, target = nn.Parameter(torch.zeros(4, 6)), torch.randn(4, 6)
    optimiser = Muon(nn.ParameterList([weights]), [weights], 0.03, 0)
    for _ in range(300):
        weights.grad = weights.detach() - target
        optimiser.step()
    assert (weights - target).abs().max() < 0.1
