from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import hybrid_ssm as hs
from tests.inference.oracle import agree, close, mapped, randn, random_model, with_gaps

BLOCKS = [(2, 1), (1, 3), (5, 4)]


def uncoupled():
    parts = [random_model(n, m) for n, m in BLOCKS]

    def join(name, value):
        values = [getattr(part, name) for part in parts]
        return torch.block_diag(*values) if value.ndim == 2 else torch.cat(values)

    return mapped(parts[0], join)


@pytest.mark.parametrize("local", [False, True])
def test_uncoupled_blocks_give_the_kalman_filter(backend, local):
    model, y, lengths = uncoupled(), with_gaps(randn(3, 12, 8)), [12, 1, 5]
    actual = hs.decomposition_filter(model, y, lengths, blocks=BLOCKS, local=local, backend=backend)
    agree(actual, hs.kalman_filter(model, y, lengths))


def test_uncoupled_blocks_give_the_kalman_smoother():
    model, y = uncoupled(), with_gaps(randn(3, 12, 8))
    actual = hs.decomposition_smoother(model, y, blocks=BLOCKS, lag_one=True)
    agree(actual, hs.kalman_smoother(model, y, lag_one=True))


def test_coupled_blocks_follow_the_papers_equations(backend):
    model, y = random_model(8, 8), randn(6, 8)
    actual = hs.decomposition_filter(model, y[None], blocks=BLOCKS, backend=backend)
    A, Q, C, R, x, P, T, d = (
        getattr(model, name).numpy() for name in ("F", "Q", "H", "R", "m0", "P0", "u", "d")
    )
    spans = [np.s_[0:2, 0:1], np.s_[2:3, 1:4], np.s_[3:8, 4:8]]
    for t, frame in enumerate(y.numpy()):
        S = C @ P @ C.T + R
        K = block_diag(*(P[i] @ C[j].T @ np.linalg.inv(S[j, j]) for i, j in spans))
        kept = np.eye(8) - K @ C
        x, P = x + K @ (frame - C @ x - d), kept @ P @ kept.T + K @ R @ K.T
        close(actual.means[0, t], x)
        close(actual.covs[0, t], P)
        x, P = A @ x + T, A @ P @ A.T + Q
    assert (actual.variances > hs.kalman_filter(model, y[None]).variances).all()


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("full_covs", [False, True])
def test_the_back_ends_agree(instruction_set, local, full_covs):
    model, y = random_model(8, 8, (11, 9)), with_gaps(randn(11, 9, 8), 0.1)
    options = {"lengths": torch.randint(1, 10, (11,)), "local": local, "full_covs": full_covs}
    results = (
        hs.decomposition_filter(model, y, blocks=BLOCKS, backend=backend, **options)
        for backend in ("native", "torch")
    )
    agree(*results)


def test_a_failed_factorisation_is_named(backend):
    model = random_model(8, 8, (2, 4))
    model.H[1, 2] = model.R[1, 2] = 0
    with pytest.raises(hs.NumericalError, match="sequence 1, frame 2: "):
        hs.decomposition_filter(model, randn(2, 4, 8), blocks=BLOCKS, backend=backend)


def test_gradcheck():
    model, y = random_model(2, 2), randn(1, 3, 2)

    def outputs(F, H):
        return hs.decomposition_smoother(replace(model, F=F, H=H), y, blocks=[(1, 1)] * 2).means

    assert torch.autograd.gradcheck(outputs, [model.F.requires_grad_(), model.H.requires_grad_()])


@pytest.mark.parametrize("blocks", [[], [3, 2], [(3, 1)], [(3, 2), (0, 0)], [(1.5, 1)] * 2, None])
def test_bad_blocks_are_named(blocks):
    with pytest.raises(hs.InputError, match=r"blocks: expected .* add up to \(3, 2\)"):
        hs.decomposition_filter(random_model(), randn(1, 3, 2), blocks=blocks)
