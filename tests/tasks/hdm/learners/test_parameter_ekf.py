import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.tasks.hdm.jacobian import MOST_PHI, Prior, arrange, flatten, unflatten
from hybrid_ssm.tasks.hdm.learners.parameter_ekf import forget, group, update_belief
from tests.tasks.hdm.cases import generate, observe, random_case, step

VARIANCE = 0.003


def start(model, free=(1, 1, 1, 1), decoupled=False, variance=VARIANCE):
    layout = group(model, arrange(model, *free) > 0, decoupled)
    return (variance * (layout >= 0).double()).diag_embed(), layout


def textbook_update(x, P, H, innovation, R):
    seen = ~innovation.isnan()
    H = H[seen]
    gain = P @ H.T @ torch.linalg.inv(H @ P @ H.T + R[seen].diag())
    return x + gain @ innovation[seen], P - gain @ H @ P


def test_the_joint_filter_is_the_textbook_ekf_of_the_augmented_state(backend):
    model, frames, phones = random_case()
    n, theta = len(model.z0), flatten(model)
    P = VARIANCE * torch.eye(len(theta)).double()
    for y, said, length in zip(frames.values, phones, frames.lengths, strict=True):
        x, P = torch.cat([model.z0, theta]), torch.block_diag(torch.zeros(n, n), P)
        for frame, phone in zip(y[:length], said, strict=False):

            def f(x, phone=phone):
                return torch.cat([step(unflatten(model, x[n:]), phone, x[:n]), x[n:]])

            def h(x, phone=phone):
                return observe(unflatten(model, x[n:]), phone, x[:n])

            F = jacobian(f, x, vectorize=True)
            x, P = f(x), F @ P @ F.T + torch.cat([model.Q, 0 * theta]).diag()
            R = model.R[model.network_of[phone]]
            x, P = textbook_update(x, P, jacobian(h, x), frame - h(x), R)
        theta, P = x[n:], P[n:, n:]

    mean, covariance, _ = update_belief(model, *start(model), frames, phones, "joint", backend)
    assert_close(mean, theta, rtol=0, atol=1e-10)
    assert_close(covariance[0], P, rtol=0, atol=1e-12)


@pytest.mark.parametrize("decoupled", [False, True])
def test_static_derivatives_treat_the_last_state_as_given(backend, decoupled):
    model, frames, phones = random_case(lengths=(8,))
    theta, z = flatten(model), model.z0
    covariance, layout = start(model, decoupled=decoupled)
    blocks = [row[row >= 0] for row in layout]
    P, kept = VARIANCE * torch.eye(len(theta)).double(), torch.zeros(len(theta), len(theta))
    for block in blocks:
        kept[block[:, None], block] = 1
    for frame, phone in zip(frames.values[0], phones[0], strict=True):

        def h(theta, phone=phone, z=z):
            now = unflatten(model, theta)
            return observe(now, phone, step(now, phone, z))

        z, R = step(unflatten(model, theta), phone, z), model.R[model.network_of[phone]]
        theta, P = textbook_update(theta, P, jacobian(h, theta), frame - h(theta), R)
        P = P * kept

    mean, covariance, _ = update_belief(
        model, covariance, layout, frames, phones, "static", backend
    )
    assert len(blocks) == (2 * (3 + 3) + 3 if decoupled else 1)
    assert_close(mean, theta, rtol=0, atol=1e-10)
    for block, found in zip(blocks, covariance, strict=True):
        assert_close(found[: len(block), : len(block)], P[block[:, None], block])


def test_carried_derivatives_gather_the_information_of_the_whole_trajectory(backend):
    model, frames, phones = random_case(lengths=(9,), gaps=False)
    frames.values[0] = generate(model, phones[0])  # so that the parameters stay where they are
    J = jacobian(lambda theta: generate(unflatten(model, theta), phones[0]), flatten(model))
    J = (J / model.R[model.network_of[phones[0]]].sqrt()[..., None]).flatten(0, 1)
    _, covariance, _ = update_belief(model, *start(model), frames, phones, "carried", backend)
    assert_close(covariance[0].inverse(), J.T @ J + torch.eye(J.shape[1]).double() / VARIANCE)


@given(
    seed=st.integers(0, 99),
    n=st.integers(1, 4),
    m=st.integers(1, 6),
    hidden=st.integers(0, 5),
    free=st.tuples(*[st.booleans()] * 4).filter(any),
    form=st.sampled_from(["joint", "carried", "static"]),
    decoupled=st.booleans(),
)
def test_the_back_ends_agree_and_leave_fixed_values_alone(
    seed, n, m, hidden, free, form, decoupled
):
    model, frames, phones = random_case(seed, n, m, hidden)
    belief = start(model, free, decoupled and form != "joint", variance=0.3)
    ours, theirs = (
        update_belief(model, *belief, frames, phones, form, b) for b in ("native", "torch")
    )
    assert_close(ours, theirs, equal_nan=True)
    fixed = arrange(model, *free) == 0
    assert torch.equal(ours[0][fixed], flatten(model)[fixed])


@pytest.mark.parametrize("form", ["joint", "carried"])
def test_every_build_agrees_with_torch(instruction_set, form):
    model, frames, phones = random_case(n=3, m=5, hidden=4)
    results = (
        update_belief(model, *start(model), frames, phones, form, b) for b in ("native", "torch")
    )
    assert_close(*results, equal_nan=True)


def test_time_constants_stay_in_range_under_wild_data(backend):
    model, frames, phones = random_case()
    frames.values.mul_(100)
    mean, _, _ = update_belief(
        model, *start(model, (0, 0, 1, 0), variance=1), frames, phones, "joint", backend
    )
    phi = unflatten(model, mean).phi
    assert ((phi >= 0) & (phi <= MOST_PHI)).all()
    assert ((phi == 0) | (phi == MOST_PHI)).any()


def test_a_breakdown_names_its_frame(backend):
    model, frames, phones = random_case(gaps=False)
    with pytest.raises(NumericalError, match="sequence 0, frame 0"):
        update_belief(model, *start(model, variance=-100), frames, phones, "carried", backend)


def test_fading_mixes_the_information_of_belief_and_prior():
    root, (mean, centre, spread) = torch.randn(4, 4).double(), torch.rand(3, 4).double() + 0.5
    P, layout = root @ root.T, torch.tensor([[0, 1, 2, 3]])
    faded_mean, faded = forget(mean, P[None], layout, Prior(centre, spread), 0.3)
    precision = 0.3 * P.inverse() + 0.7 * spread.pow(-2).diag()
    assert_close(faded[0].inverse(), precision)
    assert_close(precision @ faded_mean, 0.3 * P.inverse() @ mean + 0.7 * centre / spread**2)
