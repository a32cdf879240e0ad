"""The core against torch, which calls the functions themselves, on the models that users bring."""

from dataclasses import replace

import pytest
import torch

import hybrid_ssm as hs
from tests.inference.nonlinear.gallery import GALLERY, lorenz, pendulum
from tests.inference.oracle import agree, close, with_gaps

every_model = pytest.mark.parametrize("make", GALLERY, ids=lambda make: make.__name__)
both_families = pytest.mark.parametrize("family", ["extended", "unscented"])


def drawn(make, B=5, T=8):
    model, leaves = make(B, T)
    with torch.no_grad():
        return model, leaves, hs.sample(model, T, B).observations


def loss_of(posterior):
    fields = {name: value for name, value in vars(posterior).items() if value.is_floating_point()}
    return sum((1 + value.nan_to_num()).sin().sum() for value in fields.values())


def assert_back_ends_agree(function, model, y, leaves, *rest, **options):
    native, expected = (
        function(model, y, *rest, backend=b, **options) for b in ("native", "torch")
    )
    for name, value in vars(expected).items():
        close(getattr(native, name).nan_to_num(7), value.nan_to_num(7))
    found = (torch.autograd.grad(loss_of(p), leaves, retain_graph=True) for p in (native, expected))
    for actual, wanted in zip(*found, strict=True):
        scale = wanted.abs().max()
        assert scale > 0
        close(actual / scale, wanted / scale, 1e-8)


@every_model
@both_families
def test_values_and_gradients_with_gaps_and_padding(make, family):
    model, leaves, y = drawn(make)
    y, m0 = with_gaps(y).requires_grad_(), model.m0.double().requires_grad_()
    model, leaves, lengths = replace(model, m0=m0), [*leaves, y, m0], [8, 3, 8, 1, 6]
    smoother, filtered = (getattr(hs, f"{family}_{kind}") for kind in ("smoother", "filter"))
    assert_back_ends_agree(smoother, model, y, leaves, lengths, lag_one=True, innovations=True)
    assert_back_ends_agree(filtered, model, y, leaves, lengths, gate=0.8, full_covs=False)


@every_model
@both_families
def test_one_sequence_on_every_build(make, family, instruction_set):
    model, leaves, y = drawn(make, 1, 3)
    assert_back_ends_agree(getattr(hs, f"{family}_filter"), model, y[0], leaves)


@every_model
@both_families
@torch.no_grad()
def test_square_roots_give_the_same(make, family):
    (model, _, y), smoother = drawn(make), getattr(hs, f"{family}_smoother")
    agree(smoother(model, y, square_root=True, backend="native"), smoother(model, y))


@every_model
def test_a_sample_is_the_same_on_both_back_ends(make, monkeypatch):
    model, leaves = make(3, 6)

    def draw():
        sample = hs.sample(model, 6, 3, generator=torch.Generator().manual_seed(0))
        return *sample[:2], *torch.autograd.grad(
            sample.observations.sin().sum(), leaves, retain_graph=True
        )

    native = draw()
    monkeypatch.setattr("hybrid_ssm.native.chosen", lambda *_, **__: False)
    for actual, expected in zip(native, draw(), strict=True):
        close(actual, expected, 1e-8)


@every_model
@pytest.mark.parametrize("function", [hs.imm_smoother, hs.gpb2_smoother])
@torch.no_grad()
def test_nonlinear_modes(make, function):
    model, _, y = drawn(make, 2, 6)
    n = len(model.m0)
    modes = replace(model, u=0.02 * torch.randn(5, n), m0=model.m0 + 0.1 * torch.randn(5, n))
    switching = hs.Switching(modes, torch.rand(5, 5).softmax(-1), torch.full((5,), 0.2))
    results = (function(switching, y, [6, 4], backend=b) for b in ("native", "torch"))
    agree(*results, 1e-8)


@every_model
@pytest.mark.parametrize("kind", [hs.nn.ExtendedKalmanCell, hs.nn.UnscentedKalmanCell])
@pytest.mark.parametrize("fixed", [False, True])
@torch.no_grad()
def test_a_stream_is_the_whole_sequence(make, kind, fixed):
    model, _, y = drawn(make, 2, 5)
    expected, state = kind(model)(y)[0], None
    cell = kind(replace(model, f_inputs=None), fixed=fixed, backend="native")
    for t in range(5):
        inputs = {} if model.f_inputs is None else {"f_inputs": model.f_inputs[:, t]}
        posterior, state = cell(y[:, t], state, **inputs)
        close(posterior.means, expected.means[:, t])
        close(posterior.covs, expected.covs[:, t])


@both_families
@pytest.mark.parametrize("make", [pendulum, lorenz])
def test_second_derivatives(make, family):
    model, (p, *_), y = drawn(make, 2, 4)

    def hessian(backend):
        likelihood = getattr(hs, f"{family}_filter")(model, y, backend=backend).log_likelihood
        (slopes,) = torch.autograd.grad(likelihood.sum(), p, create_graph=True)
        return torch.stack([torch.autograd.grad(each, p, retain_graph=True)[0] for each in slopes])

    close(hessian("native"), hessian("torch"), 1e-8)
