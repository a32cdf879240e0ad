import pytest
import torch

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.learning import regression
from hybrid_ssm.tasks.inversion.jmls.kinematics import differences, state_dynamics
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem
from tests.inference.oracle import close, eye, randn


def swinging(frames=1500):
    """Positions ``(frames, 1)`` with x[t] = 1.8 x[t-1] - 0.85 x[t-2] + N(0, 0.1 ** 2)."""
    x = [0.0, 0.0]
    for noise in randn(frames - 2).tolist():
        x.append(1.8 * x[-1] - 0.85 * x[-2] + 0.1 * noise)
    return torch.tensor(x).double()[:, None]


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_state_dynamics_carry_the_differences_forward(order):
    N = 2 * (1 + order)
    step = Affine(randn(2, N), randn(2), eye(2))
    x, noise = randn(4, 2), randn(2)
    state = differences(x, order)[-1]
    following = step.matrix @ state + step.offset
    F, u, Q = state_dynamics(step)
    calm, pushed = (differences(torch.cat([x, following[None] + e]), order)[-1] for e in (0, noise))
    close(F @ state + u, calm)
    close(Q[:, :2] @ noise, pushed - calm)


def test_modelling_the_coil_noise_recovers_the_velocity_and_its_dynamics():
    x = swinging()
    pairs = [(x + 0.1 * randn(*x.shape), randn(len(x), 1))]
    velocity, found = differences(x, 1)[5:, 1], {}
    for noise in (0.0, 0.1):
        overall = OverallSystem(1, 1, 1, 1e-6)
        [(states, _)] = overall.fit(pairs, torch.tensor([noise**2]))
        momentum = regression.fit(overall.dynamics, 2).matrix[0, 1]
        found[noise] = (states[5:, 1] - velocity).std(), abs(momentum - 0.85)
    assert found[0.1][0] < 0.65 * found[0.0][0]
    assert found[0.1][1] < 0.07 and found[0.0][1] > 0.2


def test_a_lost_channel_is_filled_in_from_the_others_and_the_rest_stay():
    x = swinging(400) + 0.05 * randn(400, 2)
    y, gappy = randn(400, 1), x.clone()
    gappy[100:160, 1] = torch.nan
    [(states, _)] = OverallSystem(2, 1, 0, 1e-6).fit([(gappy, y)], torch.zeros(2))
    assert states[~gappy.isnan()].equal(x[~gappy.isnan()])
    assert (states - x)[100:160, 1].square().mean().sqrt() < 0.2 * x.std()


def test_channels_that_are_never_present_together_are_refused():
    x = randn(20, 2)
    x[:10, 0] = x[10:, 1] = torch.nan
    with pytest.raises(InputError, match="every channel"):
        OverallSystem(2, 1, 0, 1e-6).fit([(x, randn(20, 1))], torch.zeros(2))
