"""What holds for every filter and smoother, on each back end that it has."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import (
    PRIOR,
    RANKS,
    agree,
    as_functions,
    close,
    covariance,
    dense,
    eye,
    mapped,
    randn,
    random_model,
    row,
    sequence_of,
    with_gaps,
)

FORMS = {
    "torch": {"backend": "torch"},
    "native": {"backend": "native"},
    "root": {"square_root": True, "backend": "torch"},
    "nativeroot": {"square_root": True, "backend": "native"},
}
ON_TORCH = ["kalman-torch", "kalman-root", "imm-torch", "gpb2-torch"]
ON_TORCH += ["extended-torch", "extended-root", "unscented-torch", "unscented-root"]
METHODS = [*ON_TORCH, "kalman-native", "kalman-nativeroot", "imm-native", "gpb2-native"]
METHODS += ["extended-native", "unscented-native", "unscented-nativeroot"]


def restated(model, family):
    """A linear model as the kind of model that this family of filters is for."""
    if family in ("imm", "gpb2"):
        twins = mapped(model, lambda name, value: value.unsqueeze(-1 - RANKS[name]))
        return hs.Switching(twins, [[0.9, 0.1], [0.3, 0.7]], [0.4, 0.6])
    if family == "kalman":
        return model
    if model.F.ndim == 2:
        return as_functions(model)

    def times(x, matrices):
        return (matrices @ x[..., None])[..., 0]

    rest = (model.m0, model.P0, model.u, model.d, model.F, model.H)
    return hs.NonlinearGaussian(times, model.Q, times, model.R, *rest)


def run(method, smoothed, model, y, lengths=None, **options):
    family, form = method.split("-")
    function = getattr(hs, f"{family}_{'smoother' if smoothed else 'filter'}")
    if smoothed and family not in ("imm", "gpb2"):
        options["lag_one"] = True
    return function(restated(model, family), y, lengths, **FORMS[form], **options)


def matches_dense(method, smoothed, model, y, tolerance=1e-9):
    actual, expected = row(run(method, smoothed, model, y[None]), 0), dense(model, y, smoothed)
    if "gpb2" in method or "imm" in method:
        vars(expected).pop("cross_covs", None)
    agree(actual, expected, tolerance)


every_method = pytest.mark.parametrize("method", METHODS)
both_passes = pytest.mark.parametrize("smoothed", [False, True], ids=["filter", "smoother"])


@every_method
@both_passes
def test_the_prior_belongs_to_the_first_frame(method, smoothed):
    model = hs.LinearGaussian(F=[[1]], Q=[[100]], H=[[1]], R=[[1]], m0=[0], P0=[[1]])
    posterior = run(method, smoothed, model, np.array([[[2.0]]]))
    close(posterior.means, 1)
    close(posterior.covs, 0.5)


@every_method
@both_passes
def test_a_large_dense_process_noise(method, smoothed):
    model = replace(random_model(), Q=50 * covariance(size=3))
    matches_dense(method, smoothed, model, randn(8, 2))


@every_method
@both_passes
def test_parameters_that_differ_in_every_frame(method, smoothed):
    matches_dense(method, smoothed, random_model(leading=(1, 7)), randn(7, 2))


def gappy():
    y = with_gaps(randn(8, 4))
    y[0] = y[-1] = y[3, 1] = torch.nan
    return y


@every_method
@both_passes
def test_missing_channels_are_deleted_rows(method, smoothed):
    matches_dense(method, smoothed, random_model(m=4), gappy())


def gradients(posterior, leaves):
    loss = posterior.log_likelihood.sum() + posterior.means.sin().sum() + posterior.covs.sum()
    return torch.autograd.grad(loss, leaves, materialize_grads=True)


@pytest.mark.parametrize("method", ON_TORCH)
def test_every_parameter_has_a_finite_gradient_despite_gaps(method):
    model = mapped(random_model(m=4), lambda _, value: value.requires_grad_())
    y = gappy()[None].requires_grad_()
    for gradient in gradients(run(method, True, model, y), [y, *vars(model).values()]):
        assert gradient.isfinite().all() and gradient.abs().max() > 1e-6


LENGTHS = [1, 2, 7, 50]


def padded(values):
    """The four sequences three times over, each time with another value in the padding."""
    padding = torch.arange(50) >= torch.tensor(LENGTHS)[:, None]
    padding = padding[(..., *[None] * (values.ndim - 2))]
    return torch.cat([values.masked_fill(padding, fill) for fill in (0, torch.nan, 1e30)])


@every_method
def test_padding_changes_no_result_and_no_gradient(method):
    gradient = method in ON_TORCH
    model = mapped(random_model(leading=(4, 50)), lambda _, v: v.requires_grad_(gradient))
    y = randn(4, 50, 2).requires_grad_(gradient)
    spoiled = mapped(model, lambda k, v: torch.cat([v] * 3) if k in PRIOR else padded(v))
    together = run(method, True, spoiled, padded(y), 3 * LENGTHS)
    singles = [
        run(method, True, sequence_of(model, b, length), y[b : b + 1, :length])
        for b, length in enumerate(LENGTHS)
    ]
    for b, length in enumerate(3 * LENGTHS):
        agree(row(together, b, length), row(singles[b % 4], 0))
        assert not together.means[b, length:].any() and not together.covs[b, length:].any()
    if gradient:
        leaves = [y, *vars(model).values()]
        each = [gradients(posterior, leaves) for posterior in (together, *singles)]
        for whole, *parts in zip(*each, strict=True):
            close(whole, 3 * sum(parts), 1e-8)


@every_method
@both_passes
@pytest.mark.parametrize("singular", ["Q", "P0", "R", "Q P0"])
def test_singular_covariances_work(method, smoothed, singular):
    column = randn(3, 1)
    values = {"Q": column @ column.T, "P0": 0 * eye(3), "R": 0 * eye(2)}
    model = replace(random_model(), **{name: values[name] for name in singular.split()})
    matches_dense(method, smoothed, model, randn(6, 2), 1e-7)


@every_method
def test_a_failed_factorisation_names_its_sequence_and_frame(method):
    model = random_model(leading=(3, 6))
    model.H[2, 4] = model.R[2, 4] = 0
    with pytest.raises(hs.NumericalError, match="sequence 2, frame 4: "):
        run(method, True, model, randn(3, 6, 2))


@every_method
def test_float32_in_gives_float32_out(method):
    model, y = random_model(), randn(2, 9, 2)
    single = run(method, True, mapped(model, lambda _, value: value.float()), y.float())
    assert {value.dtype for value in vars(row(single, 0)).values()} == {torch.float32}
    agree(single, run(method, True, model, y), 1e-4)


@every_method
@both_passes
def test_variances_alone(method, smoothed):
    model, y = random_model(), randn(2, 5, 2)
    lean = run(method, smoothed, model, y, full_covs=False)
    agree(run(method, smoothed, model, y), lean)
    with pytest.raises(AttributeError, match="full_covs=True"):
        _ = lean.covs


@every_method
def test_inputs_are_left_unchanged(method):
    model, y = random_model(), with_gaps(randn(2, 5, 2))
    before = SimpleNamespace(**{name: value.clone() for name, value in vars(model).items()})
    given = y.clone()
    run(method, True, model, given, [5, 3])
    agree(model, before, 0)
    np.testing.assert_array_equal(given, y)


@pytest.mark.parametrize("method", ON_TORCH)
def test_nothing_assumes_the_cpu(method):
    model = mapped(random_model(), lambda _, value: value.to("meta"))
    posterior = run(method, True, model, torch.empty(2, 2, 2, device="meta"), [2, 1])
    assert posterior.covs.is_meta and posterior.covs.shape == (2, 2, 3, 3)
