import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hybrid_ssm as hs
from hybrid_ssm.nn.mlp import MLPObservation


def covariances(*shape):
    root = torch.randn(*shape, shape[-1], dtype=torch.float64)
    return root @ root.mT / shape[-1] + 0.1 * torch.eye(shape[-1])


def problem(n=3, m=5, hidden=4, noise="diagonal", gaps=False, B=6, T=7, **changes):
    mlp = MLPObservation(n, m, hidden, networks=2).requires_grad_(False)
    mlp.centre.normal_()
    R = covariances(B, T, m) if "varying" in noise else covariances(m)
    parts = {
        "f": 0.5 * torch.randn(B, T, n, n).double(),
        "u": torch.randn(B, n).double(),
        "Q": covariances(n),
        "h": mlp,
        "d": torch.randn(m).double(),
        "R": R * torch.eye(m) if "diagonal" in noise else R,
        "m0": torch.randn(n).double(),
        "P0": covariances(B, n),
        "h_inputs": torch.randint(2, (B, T)),
    }
    y = torch.randn(B, T, m).double()
    y[torch.rand(y.shape) < 0.3 * gaps] = torch.nan
    return parts | changes, y, torch.randint(1, T + 1, (B,))


def assert_kernel_equals_autograd(parts, y, lengths):
    """The oracle sees only a function, so it takes its own derivatives."""
    model = hs.NonlinearGaussian(**parts)
    plain = hs.NonlinearGaussian(**parts | {"h": lambda x, which: parts["h"](x, which)})
    for infer, options in ((hs.extended_filter, {}), (hs.extended_smoother, {"lag_one": True})):
        ours = infer(model, y, lengths, backend="native", **options)
        assert_close(
            vars(ours),
            vars(infer(plain, y, lengths, backend="torch", **options)),
            rtol=1e-8,
            atol=1e-8,
        )


@given(
    seed=st.integers(0, 99),
    n=st.integers(1, 5),
    m=st.integers(1, 7),
    hidden=st.integers(0, 6),
    noise=st.sampled_from(["diagonal", "dense", "varying", "varying diagonal"]),
    gaps=st.booleans(),
    B=st.integers(1, 9),
)
def test_the_kernel_equals_the_generic_filter(seed, n, m, hidden, noise, gaps, B):
    torch.manual_seed(seed)
    assert_kernel_equals_autograd(*problem(n, m, hidden, noise, gaps, B))


@pytest.mark.parametrize("noise", ["diagonal", "dense", "varying"])
def test_every_build_agrees(instruction_set, noise):
    assert_kernel_equals_autograd(*problem(noise=noise, B=11))


def test_singular_noise_and_a_certain_start_are_served():
    Q, R = torch.tensor([0.0, 1, 1]).diag(), torch.tensor([0.0, 1, 1, 1, 1]).diag()
    assert_kernel_equals_autograd(*problem(Q=Q, P0=torch.zeros(3, 3)))
    assert_kernel_equals_autograd(*problem(hidden=0, R=R))


def test_saturated_units_stay_finite():
    assert_kernel_equals_autograd(*problem(m0=torch.tensor([1e6, -1e6, 1e5])))


def test_results_keep_the_dtype_and_can_leave_out_the_covariances():
    parts, y, lengths = problem()
    model = hs.NonlinearGaussian(**parts)
    small = hs.extended_smoother(model, y.float(), lengths, full_covs=False, backend="native")
    assert small.means.dtype == torch.float32
    assert_close(small.variances, hs.extended_smoother(model, y, lengths).variances.float())


def test_a_breakdown_names_the_sequence_and_frame(backend):
    parts, y, _ = problem()
    y[4, 2] = 1e200
    with pytest.raises(hs.NumericalError, match="sequence 4, frame 2"):
        hs.extended_filter(hs.NonlinearGaussian(**parts), y, backend=backend)


def test_a_network_that_does_not_exist_is_refused(backend):
    parts, y, _ = problem()
    parts["h_inputs"][3, 4] = 2
    with pytest.raises(hs.InputError, match="whole numbers from 0 to 1, got 2"):
        hs.extended_filter(hs.NonlinearGaussian(**parts), y, backend=backend)
