"""The parallel scan against exact arithmetic, and against the loop that it stands in for."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hybrid_ssm as hs
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.linear import kalman
from hybrid_ssm.inference.linear.scan import scan_pass
from hybrid_ssm.inference.unimodal.recursion import Options
from tests.inference import gallery
from tests.inference.exact import exact, worst_error
from tests.inference.oracle import agree, close, dense, mapped, randn, random_model, row, with_gaps


def scanned(model, y, lengths=None, smoothed=True):
    frames = Frames.read(y, lengths)
    posterior = scan_pass(frames, model.expanded(frames), Options(smoothed, lag_one=smoothed))
    return posterior and posterior.returned(frames)


@pytest.mark.parametrize("prior", [1, 1e4])
@pytest.mark.parametrize(
    "make",
    [
        gallery.local_trend,
        gallery.seasonal_dummies,
        gallery.constant_velocity,
        gallery.regression,
        gallery.never_observed,
    ],
)
def test_textbook_models_with_singular_noise(make, prior):
    model, y = make(prior), gallery.observations(make)
    filtered, smoothed = exact(model, y)
    assert worst_error(scanned(model, y, smoothed=False), filtered, 1e-2) < 1e-8
    assert worst_error(scanned(model, y), smoothed, 1e-2) < 1e-8


@pytest.mark.parametrize(("make", "prior"), [(gallery.airline, 1), (gallery.local_trend, 1e16)])
def test_it_leaves_to_the_loop_what_it_would_get_wrong(make, prior):
    assert scanned(make(prior), gallery.observations(make)) is None


@given(lengths=st.lists(st.integers(1, 11), min_size=1, max_size=3), gaps=st.sampled_from([0, 0.5]))
def test_any_lengths_equal_the_dense_gaussian(lengths, gaps):
    model, y = random_model(), with_gaps(randn(len(lengths), max(2, *lengths), 2), gaps)
    posterior = scanned(model, y, lengths)
    for b, length in enumerate(lengths):
        agree(row(posterior, b, length), dense(model, y[b, :length]))


@pytest.mark.parametrize("prior", [1, 1e4])
def test_results_and_gradients_equal_those_of_the_loop(monkeypatch, prior):
    model = mapped(random_model(leading=(3, 13)), lambda k, v: v * prior if k == "P0" else v)
    y = with_gaps(randn(3, 13, 2))
    leaves = [each.requires_grad_() for each in (y, *vars(model).values())]
    options = {"lag_one": True, "innovations": True, "backend": "torch"}

    def results(scan):
        monkeypatch.setattr(kalman, "scan_pays", lambda *_: scan)
        posterior = hs.kalman_smoother(model, y, [13, 4, 9], **options)
        fields = {k: v.nan_to_num() for k, v in sorted(vars(posterior).items()) if v.requires_grad}
        loss = sum(value.sin().sum() for value in fields.values())
        return [posterior.rejected.double(), *fields.values(), *torch.autograd.grad(loss, leaves)]

    looped = results(scan=False)
    monkeypatch.delattr(kalman, "recurse")
    for ours, expected in zip(results(scan=True), looped, strict=True):
        close(ours, expected, 1e-7)
