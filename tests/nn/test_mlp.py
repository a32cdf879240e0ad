import pytest
import torch
from torch.testing import assert_close

from hybrid_ssm.nn import MLPObservation


@pytest.mark.parametrize("hidden", [0, 5])
def test_the_output_and_its_slope_follow_the_formula(hidden):
    mlp, x = MLPObservation(3, 4, hidden, networks=2), torch.randn(2, 3).double()
    mlp.centre.normal_()

    def formula(x, k):
        sums = mlp.w1[k] @ (x - mlp.centre) + mlp.b1[k]
        return mlp.w2[k] @ (1.72 * torch.tanh(2 / 3 * sums) if hidden else sums) + mlp.b2[k]

    which = torch.tensor([1, 0])
    outputs, slopes = mlp.linearise(x, which)
    assert_close(mlp(x, which), outputs)
    for row, k in enumerate(which):
        assert_close(outputs[row], formula(x[row], k))
        assert_close(slopes[row], torch.func.jacrev(formula)(x[row], k))


def test_every_weight_gets_a_gradient_in_float32_too():
    mlp = MLPObservation(2, 3)
    y = mlp(torch.randn(5, 2))
    y.square().sum().backward()
    assert y.dtype == torch.float32
    assert all(parameter.grad.all() for parameter in mlp.parameters())
