import pytest
import torch
from torch.testing import assert_close

from hybrid_ssm import InputError
from hybrid_ssm.nn import TargetDirectedDynamics


def test_the_state_closes_on_its_target_and_the_matrices_say_the_same():
    dynamics, phones = TargetDirectedDynamics(2, 2), torch.tensor([1, 0])
    dynamics.assign(torch.tensor([[0.5, 0], [1, 0.25]]), torch.tensor([[300, 900], [500, 1500]]))
    z = torch.full((2, 2), 100.0).double()
    F, u = dynamics.matrices(phones)
    assert_close(dynamics(z, phones), torch.tensor([[100, 1150], [200, 900]]).double())
    assert_close((F @ z[..., None])[..., 0] + u, dynamics(z, phones))


def test_no_gradient_step_takes_a_time_constant_out_of_range():
    dynamics = TargetDirectedDynamics(1, 2)
    (dynamics(torch.tensor([1.0, -1.0]), 0).sum()).backward()
    torch.optim.SGD(dynamics.parameters(), lr=1e6).step()
    assert dynamics.phi.tolist() == [[0, 1]]


def test_a_time_constant_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"phi: expected values from 0 to 1, got \[1.5\]"):
        TargetDirectedDynamics(1).assign(torch.tensor([0.5, 1.5, 0.5]))
