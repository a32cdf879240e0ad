import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.tasks.inversion.hybrid.chains import Chains, filter_onward, fuse


def random_chains(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    y, r, phi, target, q = torch.rand(5, *shape, dtype=torch.float64, generator=generator)
    return Chains(4 * y - 2, r + 0.05, 0.98 * phi, 2 * target - 1, 0.2 * q + 1e-3)


def dense_posterior(y, r, phi, target, q):
    """One chain as a joint Gaussian: x = mean + loadings @ independent unit noises."""
    T = len(y)
    noises = torch.eye(T + 2, dtype=torch.float64)  # the last one stands for the constant 1
    x, v = target[0] * noises[-1] + noises[0], (1 - phi[0]) * noises[T]
    rows = [x]
    for t in range(1, T):
        gap = x - target[t] * noises[-1]
        v = phi[t] ** 2 * v - (1 - phi[t]) ** 2 * gap + q[t].sqrt() * noises[t]
        x = x + v
        rows.append(x)
    loadings, mean = torch.stack(rows)[:, :-1], torch.stack(rows)[:, -1]
    cov, seen = loadings @ loadings.T, ~y.isnan()
    gain = cov[:, seen] @ torch.linalg.inv(cov[seen][:, seen] + r[seen].diag())
    return mean + gain @ (y - mean)[seen], (cov - gain @ cov[seen]).diag()


def test_equals_the_joint_gaussian(backend):
    chains = random_chains(2, 7, 3)
    chains.y[0, [0, 3, 6], 1] = torch.nan
    smoothed = torch.stack(fuse(chains, backend=backend))
    filtered = torch.stack(fuse(chains, smooth=False, backend=backend))
    for b, n in itertools.product(range(2), range(3)):
        whole = torch.stack(dense_posterior(*(part[b, :, n] for part in chains)))
        torch.testing.assert_close(smoothed[:, b, :, n], whole, rtol=1e-9, atol=1e-9)
        past = torch.stack(dense_posterior(*(part[b, :5, n] for part in chains)))
        torch.testing.assert_close(filtered[:, b, 4, n], past[:, 4], rtol=1e-9, atol=1e-9)


def results_and_gradients(chains, **options):
    chains = Chains(*(part.clone().requires_grad_() for part in chains))
    means, variances = fuse(chains, **options)
    loss = (means.sin() + variances.log() * means).sum()
    return means, variances, *torch.autograd.grad(loss, chains, materialize_grads=True)


@given(st.integers(1, 2), st.integers(1, 6), st.integers(1, 11), st.booleans(), st.integers(0, 99))
def test_the_native_gradient_equals_autograd(B, T, N, smooth, seed):
    chains = random_chains(B, T, N, seed=seed)
    chains.y[chains.y > 1.4] = torch.nan
    native, plain = (
        results_and_gradients(chains, smooth=smooth, backend=name) for name in ("native", "torch")
    )
    torch.testing.assert_close(native, plain, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_native_gradient_equals_finite_differences(instruction_set, smooth):
    parts = [part.requires_grad_() for part in random_chains(1, 4, 9)]
    assert torch.autograd.gradcheck(
        lambda *parts: fuse(Chains(*parts), smooth=smooth, backend="native"), parts, fast_mode=True
    )


def test_frames_without_evidence_at_the_end_change_nothing():
    chains = random_chains(1, 12, 4)
    short = fuse(Chains(*(part[:, :5] for part in chains)))
    chains.y[:, 5:] = torch.nan
    torch.testing.assert_close(tuple(part[:, :5] for part in fuse(chains)), short)


def test_a_very_slow_chain_averages_its_evidence():
    y = 0.7 + torch.randn(1, 3000, 1)
    phi = torch.full_like(y, 0.99999)
    means, variances = fuse(Chains(y, 1 + 0 * y, phi, 0 * y, (1 - phi * phi) ** 3 / 2))
    assert means.dtype == torch.float32
    assert (means - y.mean()).abs().max() < 0.03
    assert float(variances[0, 1500]) == pytest.approx(1 / 3000, rel=0.05)


def test_filtering_in_chunks_equals_filtering_at_once():
    chains, belief, pieces = random_chains(2, 20, 3), None, []
    for start, end in itertools.pairwise([0, 1, 2, 9, 20]):
        *moments, belief = filter_onward(Chains(*(part[:, start:end] for part in chains)), belief)
        pieces.append(torch.stack(moments))
    torch.testing.assert_close(torch.cat(pieces, 2), torch.stack(fuse(chains, smooth=False)))
