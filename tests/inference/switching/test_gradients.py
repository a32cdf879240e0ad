import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hybrid_ssm as hs
from tests.inference.oracle import (
    PRIOR,
    RANKS,
    close,
    eye,
    randn,
    random_model,
    random_switching,
    with_gaps,
)
from tests.inference.switching.gallery import GALLERY

both_filters = pytest.mark.parametrize("function", [hs.imm_filter, hs.gpb2_filter])
OUTPUTS = [
    *("log_likelihood", "means", "covs", "variances", "mode_probs", "final"),
    *("innovations", "innovation_covs", "frame_log_likelihoods"),
]


def inputs_of(model, y, **more):
    return vars(model.modes) | {"A": model.transition, "initial": model.initial, "y": y} | more


def run(function, x, **options):
    model = hs.Switching(hs.LinearGaussian(**{k: x[k] for k in RANKS}), x["A"], x["initial"])
    return function(model, x["y"], log_weights=x.get("log_weights"), **options)


def outputs(posterior, names):
    """The named fields, with zeros for what is missing or belongs to an impossible mode."""
    found = [getattr(posterior, name).nan_to_num() for name in names if name != "final"]
    if "final" in names:
        mean, cov, log_probs = posterior.final
        alive = log_probs > -1e6
        found += [mean * alive[..., None], cov * alive[..., None, None], log_probs.where(alive, 0)]
    return found


def gradients(function, x, names=OUTPUTS, wanted=None, **options):
    """Of a fixed random combination of the named outputs."""
    leaves = {name: x[name].clone().requires_grad_() for name in wanted or x}
    posterior = run(function, x | leaves, innovations=True, **options)
    random = torch.Generator().manual_seed(1)
    loss = sum(
        (v * torch.randn(v.shape, generator=random)).sum() for v in outputs(posterior, names)
    )
    found = torch.autograd.grad(loss, [*leaves.values()], materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


def back_ends_agree(function, x, *arguments, **options):
    expected = gradients(function, x, *arguments, backend="torch", **options)
    for name, value in gradients(function, x, *arguments, backend="native", **options).items():
        close(value, expected[name], 1e-8)


@both_filters
@pytest.mark.parametrize("leading", [(), (3,), (3, 7)], ids=["shared", "sequences", "frames"])
@pytest.mark.parametrize("options", [{}, {"prune": 1e-3, "gate": 0.5}], ids=["plain", "pruned"])
def test_the_back_ends_agree(instruction_set, function, leading, options):
    y = with_gaps(3 * randn(3, 7, 4))
    x = inputs_of(random_switching(11, 5, 4, leading), y, log_weights=randn(*leading, 11))
    back_ends_agree(function, x, lengths=[7, 1, 4], **options)


@given(
    function=st.sampled_from([hs.imm_filter, hs.gpb2_filter]),
    sizes=st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(1, 5)),
    names=st.lists(st.sampled_from(OUTPUTS), min_size=1, max_size=2, unique=True),
    wanted=st.lists(st.sampled_from([*RANKS, "A", "initial", "y"]), max_size=3, unique=True),
    shared=st.lists(st.sampled_from([*RANKS])),
    full_covs=st.booleans(),
)
def test_any_output_by_any_input(function, sizes, names, wanted, shared, full_covs):
    x = inputs_of(random_switching(*sizes, (2, 4)), with_gaps(randn(2, 4, sizes[2])))
    for name in set(shared):
        x[name] = x[name][0, 0] if name in PRIOR else x[name][0, 0, 0]
    full_covs = full_covs or "covs" in names
    back_ends_agree(function, x, names, {*wanted, "P0"}, lengths=[4, 3], full_covs=full_covs)


@pytest.mark.parametrize("name", GALLERY)
def test_the_back_ends_agree_on_textbook_models(name):
    model = GALLERY[name]
    y = randn(1, 12, model.modes.H.shape[-2]).cumsum(1)
    back_ends_agree(hs.imm_filter, inputs_of(model, y))


@both_filters
def test_gradcheck_to_second_order(function):
    x = inputs_of(random_switching(3, 2, 2), with_gaps(randn(2, 3, 2)), log_weights=randn(2, 3, 3))

    def results(*values):
        p = dict(zip(x, values, strict=True))
        p |= {name: (p[name] + p[name].mT) / 2 for name in ("Q", "R", "P0")}
        posterior = run(function, p, lengths=[3, 2], innovations=True, backend="native")
        return tuple(outputs(posterior, OUTPUTS))

    leaves = [value.clone().requires_grad_() for value in x.values()]
    assert torch.autograd.gradcheck(results, leaves, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(results, leaves, fast_mode=True)


@both_filters
def test_what_cannot_happen_has_no_gradient(function):
    K, n = 5, 35
    A = (eye(K) + eye(K).roll(1, 1)).triu()
    model = hs.Switching(random_model(n, n, modes=(K,)), A / A.sum(1, keepdim=True), eye(K)[0])
    x = inputs_of(model, 5 * randn(2, 4, n), log_weights=torch.zeros(2, 4, K).double())
    x["log_weights"][0, 2, 1] = -torch.inf
    back_ends_agree(function, x, ["log_likelihood", "means", "mode_probs"])
    found = gradients(function, x, backend="native")
    assert not found["A"][A == 0].any()
    assert found["F"][1].any()
    assert not found["F"][4].any()


def test_a_tiny_transition_keeps_its_gradient():
    x = inputs_of(random_switching(2), randn(1, 5, 2))
    x["A"] = eye(2) + 1e-40
    back_ends_agree(hs.imm_filter, x)


@pytest.mark.parametrize("fill", [0, torch.nan, 1e30])
def test_a_batch_has_the_gradients_of_its_sequences(fill):
    lengths, y = [1, 2, 7, 50], randn(4, 50, 2)
    x = inputs_of(random_switching(), y)
    for b, length in enumerate(lengths):
        y[b, length:] = fill

    def by_likelihood(y, lengths=None):
        leaves = {k: v.clone().requires_grad_() for k, v in (x | {"y": y}).items()}
        run(
            hs.imm_filter, leaves, lengths=lengths, backend="native"
        ).log_likelihood.sum().backward()
        return {name: leaf.grad for name, leaf in leaves.items()}

    whole = by_likelihood(y, lengths)
    singles = [by_likelihood(y[b, :length]) for b, length in enumerate(lengths)]
    close(whole.pop("y"), torch.nn.utils.rnn.pad_sequence([one["y"] for one in singles], True))
    for name, value in whole.items():
        close(value, sum(one[name] for one in singles))


def test_float32_is_within_its_rounding():
    x = {k: v.float() for k, v in inputs_of(random_switching(), randn(2, 30, 2)).items()}
    expected = gradients(hs.imm_filter, {k: v.double() for k, v in x.items()}, backend="native")
    for name, value in gradients(hs.imm_filter, x, backend="native").items():
        assert value.dtype == torch.float32
        close(value, expected[name], 1e-5)
