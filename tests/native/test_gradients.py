"""The gradient kernel of the Kalman and extended passes, against autograd on the torch back end."""

from dataclasses import replace

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.native import operators
from tests.inference import gallery
from tests.inference.oracle import close, randn, random_model, with_gaps

B, T = 5, 7
BELIEFS = "means", "covs", "log_likelihood"
SCORES = "innovations", "innovation_covs", "frame_log_likelihoods"


@pytest.fixture(autouse=True)
def only_the_kernel(monkeypatch):
    """An operator may leave its gradient to torch, which would then be compared with itself."""
    monkeypatch.delattr(operators._Backward, "reference")


def gradients(run, leaves, fields):
    posterior, generator = run(), torch.Generator().manual_seed(0)
    outputs = [getattr(posterior, name) for name in fields]
    loss = sum(
        (value.nan_to_num() * torch.randn(value.shape, generator=generator).to(value)).sum()
        for value in outputs
    )
    return torch.autograd.grad(loss, leaves, materialize_grads=True)


def compare(run, leaves, fields, tolerance=1e-8):
    """``run(backend)`` gives a posterior."""
    ours, theirs = (gradients(lambda b=b: run(b), leaves, fields) for b in ("native", "torch"))
    for a, b in zip(ours, theirs, strict=True):
        scale = max(1, b.abs().max())
        close(a / scale, b / scale, tolerance)


def leaves_of(model, y):
    return [value.requires_grad_() for value in (*vars(model).values(), y)]


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("leading", [(), (B,), (B, T)])
@pytest.mark.parametrize("smooth", [False, True])
def test_each_output_by_every_parameter(instruction_set, smooth, leading, ragged):
    model, y = random_model(leading=leading), randn(B, T, 2)
    y, lengths = (with_gaps(y), [7, 1, 4, 7, 2]) if ragged else (y, None)
    function, more = (hs.kalman_smoother, {"lag_one": True}) if smooth else (hs.kalman_filter, {})
    leaves, own = leaves_of(model, y), [*BELIEFS, *["cross_covs"] * smooth]
    for fields in [*([name] for name in [*own, *SCORES]), own, [*own, *SCORES]]:
        options = more | {"innovations": fields[-1] in SCORES}
        compare(lambda b, o=options: function(model, y, lengths, backend=b, **o), leaves, fields)
    lean = {"full_covs": False}
    compare(lambda b: function(model, y, lengths, backend=b, **lean), leaves, ["variances"])


@pytest.mark.parametrize("name", ["F", "u", "Q", "H", "d", "R", "m0", "P0", "y"])
@pytest.mark.parametrize("leading", [(), (B, T)])
def test_one_parameter_alone(name, leading):
    model, y = random_model(leading=leading), randn(B, T, 2)
    leaf = (vars(model) | {"y": y})[name].requires_grad_()
    compare(lambda b: hs.kalman_smoother(model, y, backend=b), [leaf], BELIEFS)


@pytest.mark.parametrize(("batch", "leading"), [(1, ()), (70, ()), (3, (3,))])
def test_long_enough_for_the_covariances_to_settle(instruction_set, batch, leading):
    model, y = random_model(leading=leading), randn(batch, 150, 2)
    for fields in (["log_likelihood"], BELIEFS):
        compare(lambda b: hs.kalman_smoother(model, y, backend=b), leaves_of(model, y), fields)


def test_a_gated_frame_gives_no_gradient():
    model, y = random_model(), randn(B, T, 2)
    y[:, 3] += 100
    leaves = leaves_of(model, y)

    def run(backend):
        return hs.kalman_smoother(model, y, gate=0.9999, backend=backend)

    compare(run, leaves, BELIEFS)
    assert not gradients(lambda: run("native"), leaves, BELIEFS)[-1][:, 3].any()


def test_float32():
    model, y = random_model(leading=(B,)), randn(B, T, 2).float()
    model = replace(model, **{name: value.float() for name, value in vars(model).items()})
    compare(lambda b: hs.kalman_smoother(model, y, backend=b), leaves_of(model, y), BELIEFS, 1e-5)


@pytest.mark.parametrize("make", gallery.GALLERY)
def test_textbook_models(make):
    model, y = make(10), torch.as_tensor(gallery.observations(make)).clone()
    leaves = [value.requires_grad_() for value in (model.F, model.H, model.m0, y)]
    compare(lambda b: hs.kalman_smoother(model, y, backend=b), leaves, BELIEFS, 1e-7)


def test_a_vague_prior_against_differences():
    y = torch.as_tensor(gallery.observations(gallery.local_trend))

    def loss(scale):
        model = gallery.local_trend(1e10)
        posterior = hs.kalman_smoother(replace(model, Q=scale * model.Q), y, backend="native")
        return posterior.log_likelihood + posterior.means.square().sum() + posterior.covs.sum()

    scale = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        expected = (loss(scale + 1e-4) - loss(scale - 1e-4)) / 2e-4
    close(torch.autograd.grad(loss(scale), scale)[0] / expected, 1, 1e-5)


def through_a_network(m, hidden, leading=(), **more):
    linear, h = random_model(3, m, leading), hs.nn.MLPObservation(3, m, hidden, networks=2)
    p = {name: value.requires_grad_() for name, value in vars(linear).items() if name != "H"}
    model = hs.NonlinearGaussian(f=p["F"], h=h, **{k: p[k] for k in p if k != "F"}, **more)
    return model, [*p.values(), *h.parameters()]


@pytest.mark.parametrize(("m", "hidden", "leading"), [(2, 4, ()), (5, 3, (B, T)), (4, 0, (B,))])
@pytest.mark.parametrize("smooth", [False, True])
def test_through_a_network(instruction_set, smooth, m, hidden, leading):
    model, leaves = through_a_network(m, hidden, leading, h_inputs=torch.randint(2, (B, T)))
    y, lengths = with_gaps(randn(B, T, m)).requires_grad_(), [7, 1, 4, 7, 2]
    function = hs.extended_smoother if smooth else hs.extended_filter
    options = {"innovations": True} | ({"lag_one": True} if smooth else {})
    for name in [*BELIEFS, *SCORES, *["cross_covs"] * smooth]:
        compare(lambda b: function(model, y, lengths, backend=b, **options), [*leaves, y], [name])


def test_through_a_network_with_angles_and_only_its_weights():
    model, leaves = through_a_network(3, 4, angles=[1])
    for leaf in leaves[:-1]:
        leaf.requires_grad_(False)
    y = randn(1, T, 3) + torch.tensor([0, 20, 0])
    compare(lambda b: hs.extended_smoother(model, y, backend=b), leaves[-1:], BELIEFS)


def test_gradcheck_through_a_network():
    model, leaves = through_a_network(4, 3)
    y = randn(2, 4, 4).requires_grad_()

    def outputs(*_):  # gradcheck moves the leaves in place
        posterior = hs.extended_smoother(model, y, backend="native")
        return posterior.means, posterior.covs, posterior.log_likelihood

    assert torch.autograd.gradcheck(outputs, [*leaves, y], fast_mode=True)
