import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hybrid_ssm as hs
from tests.inference.oracle import close, eye, randn

both_passes = pytest.mark.parametrize("function", [hs.forward_backward, hs.viterbi])


@given(
    K=st.integers(1, 4),
    lengths=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    spread=st.sampled_from([1, 1000]),
    sparse=st.booleans(),
    fill=st.sampled_from([0, torch.nan, 1e30]),
    backend=st.sampled_from(["torch", "native"]),
)
def test_equals_the_sum_over_all_paths(K, lengths, spread, sparse, fill, backend):
    emissions = spread * randn(len(lengths), 5, K)
    A, initial, final = randn(K, K).exp(), randn(K).exp(), randn(K).exp()
    if sparse:
        A, initial = A.triu().tril(1), eye(K)[0]
    for b, length in enumerate(lengths):
        emissions[b, length:] = fill
    arguments = (emissions, A, initial, lengths)
    chain = hs.forward_backward(*arguments, final=final, backend=backend)
    best = hs.viterbi(*arguments, final=final, backend=backend)
    for b, length in enumerate(lengths):
        paths = torch.tensor(list(itertools.product(range(K), repeat=length)))
        prior = initial[paths[:, 0]] * A[paths[:, :-1], paths[:, 1:]].prod(1) * final[paths[:, -1]]
        scores = prior.log() + emissions[b, torch.arange(length), paths].sum(1)
        weights, states = scores.softmax(0), eye(K)[paths]
        close(chain.log_likelihood[b], scores.logsumexp(0))
        close(chain.probs[b, :length], torch.einsum("p,ptk->tk", weights, states))
        close(
            chain.counts[b], torch.einsum("p,pti,ptj->ij", weights, states[:, :-1], states[:, 1:])
        )
        close(best.log_likelihood[b], scores.max())
        assert torch.equal(best.path[b, :length], paths[scores.argmax()])


@both_passes
@pytest.mark.parametrize("leading", [(), (5, 30)], ids=["shared", "frames"])
@pytest.mark.parametrize("spread", [1, 300])
def test_the_back_ends_agree(instruction_set, function, leading, spread):
    A = randn(*leading, 19, 19).softmax(-1) * (torch.rand(19, 19) + eye(19) > 0.5)
    arguments = (spread * randn(5, 30, 19), A, randn(19).softmax(0), [30, 1, 2, 17, 29])
    results = [function(*arguments, backend=backend) for backend in ("native", "torch")]
    for actual, expected in zip(*results, strict=True):
        close(actual, expected)


@both_passes
def test_an_impossible_frame_is_named(function, backend):
    emissions = randn(2, 6, 3)
    emissions[1, 4, 0] = -torch.inf
    with pytest.raises(hs.NumericalError, match="sequence 1, frame 4: no path"):
        function(emissions, eye(3), [1, 0, 0], backend=backend)


def gradients(inputs, used, backend, function=hs.forward_backward):
    """By all four inputs, of a random mix of the ``used`` outputs."""
    leaves = [value.clone().requires_grad_() for value in inputs]
    results = function(*leaves[:3], [9, 1, 5], final=leaves[3], backend=backend)
    random = torch.Generator().manual_seed(1)
    loss = sum((results[i] * torch.randn(results[i].shape, generator=random)).sum() for i in used)
    return torch.autograd.grad(loss, leaves, materialize_grads=True)


@pytest.mark.parametrize("leading", [(), (3,), (3, 9)], ids=["shared", "sequences", "frames"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("spread", [1, 300])
def test_the_back_ends_agree_on_gradients(instruction_set, leading, sparse, spread):
    K, emissions = 11, spread * randn(3, 9, 11)
    A, initial, final = (randn(*s).exp() for s in ((*leading, K, K), (*leading[:1], K), (K,)))
    emissions[0, 3, 1], emissions[1, 1:], final[2] = -torch.inf, torch.nan, 0
    inputs = (
        (emissions, A.triu().tril(2), eye(K)[0], final)
        if sparse
        else (emissions, A, initial, final)
    )
    cases = [(used, hs.forward_backward) for used in ([0], [1], [2], [0, 1, 2])]
    for used, function in [*cases, ([1], hs.viterbi)]:
        found = [gradients(inputs, used, backend, function) for backend in ("native", "torch")]
        for actual, expected in zip(*found, strict=True):
            close(actual, expected, 1e-8)


@pytest.mark.parametrize("leading", [(), (2, 4)], ids=["shared", "frames"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_gradcheck_to_second_order(leading, sparse):
    def results(emissions, log_A, log_initial, log_final):
        A = log_A.exp().triu() if sparse else log_A.exp()
        options = {"final": log_final.exp(), "backend": "native"}
        return hs.forward_backward(emissions, A, log_initial.exp(), [4, 2], **options)

    leaves = [randn(*shape).requires_grad_() for shape in ((2, 4, 3), (*leading, 3, 3), (3,), (3,))]
    assert torch.autograd.gradcheck(results, leaves, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(results, leaves, fast_mode=True)


def test_the_likelihoods_gradient_is_the_posterior(backend):
    emissions, A = randn(2, 6, 4).requires_grad_(), randn(4, 4).exp().triu().requires_grad_()
    chain = hs.forward_backward(emissions, A, eye(4)[0], [6, 3], backend=backend)
    chain.log_likelihood.sum().backward()
    close(emissions.grad, chain.probs)
    close(A.grad * A, chain.counts.sum(0))


@both_passes
def test_nothing_assumes_the_cpu(function):
    result = function(torch.empty(2, 3, 4, device="meta"), eye(4), eye(4)[0], [3, 2])
    assert all(value.is_meta for value in result)
