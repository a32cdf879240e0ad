"""The compiled core's shortcuts, and its life among threads, forks and missing builds."""

import multiprocessing
import sys
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm import native
from tests.inference.oracle import agree, close, covariance, randn, random_model, random_switching

forks = pytest.mark.skipif(sys.platform != "linux", reason="needs fork")


@pytest.fixture
def two_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


def both(function, *arguments, tolerance=1e-9, **options):
    results = (function(*arguments, **options, backend=name) for name in ("native", "torch"))
    agree(*results, tolerance)


@pytest.mark.parametrize(("batch", "n", "m"), [(1, 1, 1), (3, 5, 2), (9, 2, 7), (17, 7, 5)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
def test_odd_sizes_and_part_filled_lanes(instruction_set, batch, n, m, dtype, tolerance):
    y, lengths = randn(batch, 6, m).to(dtype), torch.randint(1, 7, (batch,))
    model = random_model(n, m, (batch,))
    both(hs.kalman_smoother, model, y, lengths, lag_one=True, tolerance=tolerance)
    both(hs.imm_smoother, random_switching(batch, n, m), y[:2], tolerance=tolerance)


@pytest.mark.parametrize("function", [hs.kalman_filter, hs.kalman_smoother])
def test_settled_covariances_wake_when_something_changes(instruction_set, function):
    model, y = random_model(leading=(5,)), randn(5, 260, 2)
    y[1, 130, 0] = torch.nan
    both(function, model, y, [260, 260, 200, 90, 3])
    R = model.R[:, None].repeat(1, 260, 1, 1)
    R[2, 150:] *= 9
    both(function, replace(model, R=R), y)


@pytest.mark.parametrize("batch", [2, 11, 600])
def test_one_model_with_offsets_for_each_sequence(instruction_set, two_threads, batch):
    offsets = {"u": randn(batch, 9, 3), "d": randn(batch, 2), "m0": randn(batch, 3)}
    model, y = replace(random_model(), **offsets), randn(batch, 9, 2)
    assert hs.kalman_smoother(model, y).covs.stride(0) == 0
    both(hs.kalman_smoother, model, y, lag_one=True)
    both(hs.kalman_filter, model, y, full_covs=False)


def test_a_mode_far_below_underflow_can_come_back(instruction_set):
    model = random_switching(K=2)
    model = replace(model, transition=torch.eye(2))
    log_weights = torch.zeros(1, 4, 2, dtype=torch.float64)
    log_weights[0, 0, 1], log_weights[0, 3, 0] = -2000, -4000
    y = randn(1, 4, 2)
    both(hs.imm_smoother, model, y, log_weights=log_weights)
    close(hs.imm_filter(model, y, log_weights=log_weights).mode_probs[0, 2:, 1], [0, 1])


@given(st.integers(1, 90), st.data(), st.sampled_from([torch.nan, torch.inf, -torch.inf]))
def test_the_screen_finds_a_bad_value_anywhere(size, data, bad):
    for values in (torch.randn(size), randn(size)):
        assert native.screen(values)
        values[data.draw(st.integers(0, size - 1))] = bad
        assert not native.screen(values)


@pytest.mark.parametrize("which", [0, 4, 8])
def test_the_screen_finds_a_bad_covariance_anywhere(which):
    covs = covariance(9, size=3)
    covs = (covs + covs.mT) / 2
    assert native.screen(covs, covariances=True)
    lopsided, negative = covs.clone(), covs.clone()
    lopsided[which, 0, 2] += 0.01
    negative[which, 2, 2] *= -1
    assert not native.screen(lopsided, covariances=True)
    assert not native.screen(negative, covariances=True)


class Smoothing(torch.utils.data.Dataset):
    def __init__(self):
        self.model, self.y = random_model(leading=(40,)), randn(40, 5, 2)

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return hs.kalman_smoother(self.model, self.y, backend="native").means


@forks
def test_workers_of_a_data_loader_can_call_it_after_their_parent(two_threads):
    smoothing = Smoothing()
    expected = smoothing[0]
    loader = DataLoader(smoothing, None, num_workers=2, multiprocessing_context="fork", timeout=120)
    assert [torch.equal(means, expected) for means in loader] == [True, True]
    assert torch.get_num_threads() == 2


@forks
def test_a_forked_child_can_use_two_threads(two_threads):
    smoothing = Smoothing()
    expected = smoothing[0]
    child = multiprocessing.get_context("fork").Process(
        target=lambda: close(smoothing[0], expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_without_the_core_it_runs_on_torch_and_says_so_once(monkeypatch):
    model, y = random_model(), randn(2, 4, 2)
    expected = hs.kalman_smoother(model, y)
    monkeypatch.setattr(native, "instruction_sets", list)
    native.warn_once.cache_clear()
    with pytest.warns(UserWarning, match="without its compiled core") as caught:
        for _ in range(2):
            agree(hs.kalman_smoother(model, y), expected)
    assert len(caught) == 1
    with pytest.raises(hs.InputError, match="cannot serve"):
        hs.kalman_smoother(model, y, backend="native")


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("HYBRID_SSM_SIMD", "sse9")
    with pytest.raises(hs.InputError, match="HYBRID_SSM_SIMD"):
        hs.kalman_filter(random_model(), randn(1, 2, 2))
