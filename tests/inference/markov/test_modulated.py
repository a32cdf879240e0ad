import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.markov.modulated import (
    MarkovModulated,
    fixed_point_smoother,
    modulated_filter,
    modulated_smoother,
    plug_in,
)
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain, chain_filter
from tests.tasks.coding.cases import at_lag, means_over_paths, path_posteriors

EXACT = {"rtol": 0, "atol": 1e-10}


def case(K=3, n=2, T=6, B=1, seed=0, noise=0.8, companion=True):
    random = np.random.default_rng(seed)
    A, initial = random.dirichlet(np.ones(K), K), random.dirichlet(np.ones(K))
    chain = NoisyChain(A, initial, random.permutation(K), noise)
    if companion:
        predictors = random.uniform(-1, 1, (K, n)) / n
        model = MarkovModulated.from_predictors(predictors, random.normal(size=(K, 2)), chain)
    else:
        model = MarkovModulated(random.normal(size=(K, n, n)), random.normal(size=(K, n, 2)), chain)
    y = random.integers(K, size=(B, T)) + random.normal(0, noise, (B, T))
    return model, y, random.normal(size=(B, T, 2))


def assert_equals_the_sum_over_paths(model, y, u, lag, backend):
    expected, frame = means_over_paths(model, y[0], u[0]), lag % y.shape[1]
    assert_allclose(modulated_filter(model, y, u, backend=backend)[0], at_lag(expected, 0), **EXACT)
    for full_state, kept in [(True, None), (False, 1)]:
        means = modulated_smoother(model, y, u, lag=lag, full_state=full_state, backend=backend)
        assert_allclose(means[0], at_lag(expected, lag)[:, :kept], **EXACT)
    means = fixed_point_smoother(model, y, u, frame=frame, backend=backend)
    assert_allclose(means[0], expected[frame:, frame], **EXACT)


@pytest.mark.parametrize("backend", ["torch", "native"])
@given(*(st.integers(1, most) for most in (3, 4, 7)), st.integers(0, 8), st.integers(0, 999))
def test_filter_and_smoothers_equal_the_sum_over_all_paths(backend, K, n, T, lag, seed):
    assert_equals_the_sum_over_paths(*case(K, n, T, seed=seed), lag, backend)


def test_any_matrices_run_on_torch():
    model, y, u = case(n=3, companion=False)
    assert_equals_the_sum_over_paths(model, y, u, 2, None)
    with pytest.raises(InputError, match="companion form only"):
        modulated_filter(model, y, u, backend="native")


def test_lost_levels_tell_nothing(backend):
    model, y, u = case()
    y[0, [0, 3, 5]] = np.nan
    assert_equals_the_sum_over_paths(model, y, u, 2, backend)


@pytest.mark.parametrize(
    ("K", "n", "lag"), [(5, 10, 7), (37, 10, 7), (16, 10, 80), (2, 1, 17), (1, 15, 5), (3, 2, 500)]
)
def test_every_build_agrees_with_torch_at_short_and_long_lags(instruction_set, K, n, lag):
    model, y, u = case(K, n, T=130, B=2, noise=3)
    # A chain that lingers, so that distant levels matter.
    chain = vars(model.chain) | {"transition": 0.97 * torch.eye(K) + 0.03 * model.chain.transition}
    model = MarkovModulated(model.C, model.D, NoisyChain(**chain))
    native, plain = (
        modulated_smoother(model, y, u, [130, 41], lag=lag, backend=b) for b in ("native", "torch")
    )
    assert_allclose(native, plain, **EXACT)


def test_the_chain_filter_equals_the_sum_over_all_paths(backend):
    model, y, _ = case()
    paths, posteriors = path_posteriors(model.chain, y[0])
    expected = np.einsum("tp,ptk->tk", posteriors, np.eye(3)[paths])
    assert_allclose(chain_filter(model.chain, y, backend=backend)[0], expected, **EXACT)


def test_the_plug_in_runs_the_likeliest_mode(backend):
    model, y, u = case(T=30)
    state, expected = np.zeros(2), []
    for mode, inputs in zip(chain_filter(model.chain, y)[0].argmax(1), u[0], strict=True):
        state = model.C[mode].numpy() @ state + model.D[mode].numpy() @ inputs
        expected.append(state)
    assert_allclose(plug_in(model, y, u, backend=backend)[0], expected, **EXACT)


@pytest.mark.parametrize("padding", [0, np.nan, 1e30])
def test_a_ragged_batch_equals_single_runs(backend, padding):
    (model, y, u), lengths = case(T=20, B=4), [1, 2, 7, 20]
    for b, length in enumerate(lengths):
        y[b, length:] = u[b, length:] = padding
    for run, options in [
        (modulated_smoother, {"lag": 3}),
        (fixed_point_smoother, {"frame": 0}),
        (plug_in, {}),
    ]:
        together = run(model, y, u, lengths, backend=backend, **options)
        for b, length in enumerate(lengths):
            alone = run(model, y[None, b, :length], u[None, b, :length], **options)
            assert_allclose(together[b, :length], alone[0], **EXACT)
            assert not together[b, length:].any()


def test_a_left_to_right_chain_survives_an_outlier_at_a_mode_it_cannot_reach(backend):
    chain = NoisyChain([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [1, 0, 0], [0, 1, 2], 0.01)
    model = MarkovModulated.from_predictors(np.zeros((3, 1)), [[1], [2], [3]], chain)
    means = modulated_filter(model, [[2, 2, 2]], np.ones((1, 3, 1)), backend=backend)
    assert means.flatten().tolist() == pytest.approx([1, 2, 3])


def test_nothing_drifts_or_underflows_in_a_million_frames():
    random = np.random.default_rng(0)
    y, u = random.normal(0.5, 3, (1, 1_000_000)), random.normal(size=(1, 1_000_000, 1))
    chain = NoisyChain([[0.99, 0.01], [0.02, 0.98]], [0.5, 0.5], [0, 1], 0.5)
    # Whatever the modes' probabilities, alike modes must add up to the one filter.
    model = MarkovModulated.from_predictors([[1.6, -0.95]] * 2, [[1]] * 2, chain)
    means = modulated_smoother(model, y, u, lag=2, full_state=False, backend="native")
    assert_allclose(means[0, :, 0], signal.lfilter([1], [1, -1.6, 0.95], u[0, :, 0]), **EXACT)


def test_gradients_reach_every_parameter():
    model, y, u = case(K=2, T=4)

    def smooth(C, D, logits, levels, noise, u):
        chain = NoisyChain(logits[:2].softmax(1), logits[2].softmax(0), levels, noise)
        return modulated_smoother(MarkovModulated(C, D, chain), y, u, lag=1)

    values = model.C, model.D, torch.randn(3, 2), model.chain.levels, model.chain.noise, u
    inputs = [torch.as_tensor(value).double().requires_grad_() for value in values]
    assert torch.autograd.gradcheck(smooth, inputs, fast_mode=True)


def test_results_come_in_the_dtype_of_the_levels(backend):
    model, y, u = case()
    assert modulated_filter(model, y.astype("f4"), u, backend=backend).dtype == torch.float32


def test_an_unstable_mode_is_an_error_that_names_the_frame(backend):
    model = MarkovModulated.from_predictors([[1e100]], [[1]], NoisyChain([[1]], [1], [0], 1))
    with pytest.raises(NumericalError, match="sequence 0, frame 4: the estimate overflows"):
        modulated_filter(model, np.zeros((1, 9)), np.ones((1, 9, 1)), backend=backend)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("y", lambda model, y, u: modulated_filter(model, y[None], u)),
        ("y", lambda model, y, u: modulated_filter(model, y + np.inf, u)),
        ("u", lambda model, y, u: modulated_filter(model, y, u[:, 1:])),
        ("u", lambda model, y, u: modulated_filter(model, y, u * np.nan)),
        ("lag", lambda model, y, u: modulated_smoother(model, y, u, lag=-1)),
        ("frame", lambda model, y, u: fixed_point_smoother(model, y, u, frame=6)),
        ("model", lambda model, y, u: modulated_filter(model.chain, y, u)),
        ("D", lambda model, *_: MarkovModulated(model.C, model.D[:, :1], model.chain)),
        ("transition", lambda *_: NoisyChain(np.ones((2, 2)), [1, 0], [0, 1], 1)),
        ("levels", lambda *_: NoisyChain(np.eye(2), [1, 0], [0], 1)),
        ("noise", lambda *_: NoisyChain(np.eye(2), [1, 0], [0, 1], -1)),
    ],
)
def test_a_bad_argument_is_named(name, call):
    with pytest.raises(InputError, match=f"^{name}: expected"):
        call(*case())
