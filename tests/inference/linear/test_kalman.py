from dataclasses import replace

import numpy as np
import pykalman
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hybrid_ssm as hs
from tests.inference.oracle import (
    agree,
    close,
    dense,
    eye,
    mapped,
    randn,
    random_model,
    row,
    with_gaps,
)


def test_matches_pykalman(backend):
    model, y = random_model(4, 3), randn(30, 3)
    y[[0, 11, 12]] = torch.nan
    names = ("F", "H", "Q", "R", "u", "d", "m0", "P0")
    peer = pykalman.KalmanFilter(*(getattr(model, name).numpy() for name in names))
    masked = np.ma.masked_invalid(y.numpy())
    for ours, theirs in [(hs.kalman_filter, peer.filter), (hs.kalman_smoother, peer.smooth)]:
        posterior, (means, covs) = ours(model, masked[None], backend=backend), theirs(masked)
        close(posterior.means[0], means)
        close(posterior.covs[0], covs)
        close(posterior.log_likelihood[0], peer.loglikelihood(masked))


@given(
    n=st.integers(1, 9),
    m=st.integers(1, 9),
    lengths=st.lists(st.integers(1, 6), min_size=1, max_size=5),
    gaps=st.sampled_from([0, 0.3, 0.9]),
    backend=st.sampled_from(["torch", "native"]),
)
def test_any_size_equals_the_dense_gaussian(n, m, lengths, gaps, backend):
    model, y = random_model(n, m), with_gaps(randn(len(lengths), 6, m), gaps)
    posterior = hs.kalman_smoother(model, y, lengths, lag_one=True, backend=backend)
    for b, length in enumerate(lengths):
        agree(row(posterior, b, length), dense(model, y[b, :length]))


@pytest.mark.parametrize(("n", "m"), [(5, 8), (9, 6), (16, 13), (37, 33)])
@pytest.mark.parametrize("batch", [1, 11])
def test_rows_of_any_length_fill_the_lanes(instruction_set, n, m, batch):
    model = mapped(random_model(n, m), lambda _, value: value.requires_grad_())
    y = randn(batch, 4, m)

    def run(backend):
        posterior = hs.kalman_smoother(model, y, lag_one=True, backend=backend)
        results = posterior.means, posterior.covs, posterior.cross_covs, posterior.log_likelihood
        loss = sum(value.square().sum() for value in results)
        return *results, *torch.autograd.grad(loss, [model.F, model.H, model.R])

    for actual, expected in zip(run("native"), run("torch"), strict=True):
        close(actual, expected, 1e-7)


@pytest.mark.parametrize("leading", [(), (19,), (19, 70)], ids=["shared", "batch", "frames"])
@pytest.mark.parametrize("kind", ["complete", "ragged", "late gaps"])
def test_the_back_ends_agree(instruction_set, leading, kind):
    # Long enough for the covariances to settle, and more sequences than any build has lanes.
    model, y = random_model(5, 7, leading), randn(19, 70, 7)
    lengths = None if kind == "complete" else torch.randint(1, 71, (19,))
    if kind == "late gaps":
        y[:, 55:58] = with_gaps(y[:, 55:58])
    for function, options in [(hs.kalman_filter, {}), (hs.kalman_smoother, {"lag_one": True})]:
        expected = function(model, y, lengths, backend="torch", **options)
        agree(function(model, y, lengths, backend="native", **options), expected)


def test_threads_change_nothing(monkeypatch):
    model, y = random_model(), randn(37, 40, 2)
    expected = hs.kalman_smoother(model, y, lag_one=True, backend="native")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    agree(hs.kalman_smoother(model, y, lag_one=True, backend="native"), expected, 1e-12)


def tracker(scales):
    """Constant velocity under a vague prior and little noise, once for each scale."""
    variance = torch.tensor(scales, dtype=torch.float64)[:, None, None] ** 2
    Q = 1e-4 * torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]) * variance
    F, H = [[1, 1], [0, 1]], [[1, 0]]
    return hs.LinearGaussian(F, Q, H, 1e-6 * variance, [0, 0], 1e6 * eye(2) * variance)


@pytest.mark.parametrize(
    ("function", "backend"),
    [(hs.kalman_filter, "native"), (hs.kalman_smoother, "native"), (hs.kalman_smoother, "torch")],
)
def test_float32_stays_sound_over_10000_frames(function, backend):
    scales = [1, 1e3, 1e-3]
    model = tracker(scales)
    y = (torch.arange(10_000) / 50).sin()[:, None] * torch.tensor(scales)[:, None, None]
    single = function(mapped(model, lambda _, value: value.float()), y, backend=backend)
    double = function(model, y.double(), backend="native")
    assert single.covs.dtype == torch.float32 and torch.equal(single.covs, single.covs.mT)
    assert torch.linalg.eigvalsh(single.covs.double()).min() > 0
    stds = double.variances.sqrt()
    assert ((single.means - double.means) / stds).abs().max() < 0.01
    assert ((single.covs - double.covs) / stds[..., None] / stds[..., None, :]).abs().max() < 0.01


def test_the_native_core_keeps_its_digits_under_a_vague_prior():
    model, y = tracker([1]), randn(1, 6, 1)
    expected = hs.kalman_smoother(model, y, square_root=True)
    close(hs.kalman_smoother(model, y, backend="native").variances / expected.variances, 1, 1e-3)


@pytest.mark.parametrize("square_root", [False, True])
def test_gradcheck(square_root):
    model, y = random_model(2, 2), randn(2, 3, 2)
    y[0, 1, 0] = torch.nan

    def outputs(*values):
        given = replace(model, **dict(zip(vars(model), values, strict=True)))
        result = hs.kalman_smoother(given, y, [3, 2], lag_one=True, square_root=square_root)
        return result.means, result.covs, result.cross_covs, result.log_likelihood

    leaves = [value.clone().requires_grad_() for value in vars(model).values()]
    assert torch.autograd.gradcheck(outputs, leaves)
