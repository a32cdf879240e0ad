from dataclasses import replace

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import eye, randn, random_model, random_switching

INFINITE = np.zeros((2, 5, 2))
INFINITE[1, 3, 0] = np.inf


@pytest.mark.parametrize("function", [hs.kalman_smoother, hs.unscented_filter])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": np.ones((3, 2))}, r"F: expected square .* got the shape \(3, 2\)"),
        ({"H": np.ones((2, 4))}, r"H: expected the shape \(..., 2, 3\), got \(2, 4\)"),
        ({"u": np.ones((5, 3))}, r"u: expected the shape .*\(2, 5, 3\), got \(5, 3\)"),
        ({"m0": np.ones((2, 5, 3))}, r"m0: expected the shape .*\(2, 3\), got \(2, 5, 3\)"),
        ({"d": [0, np.nan]}, r"d: expected finite values, got nan at \[1\]"),
        ({"Q": "diagonal"}, "Q: expected an array of real numbers"),
        ({"R": [[1, 0.5], [0, 1]]}, "R: expected a covariance, got .* not symmetric"),
        ({"R": [[1, 2], [2, 1]]}, "R: expected a covariance, got .* eigenvalue -1"),
        ({"P0": -1e-12 * eye(3)}, "P0: expected a covariance"),
        ({"y": np.ones((2, 5))}, r"y: expected the shape \(batch, frames, 2\).* got \(2, 5\)"),
        ({"y": np.ones((2, 0, 2))}, "y: expected .* none of them empty"),
        ({"y": INFINITE}, r"y: expected finite .* got an infinite value at \[1, 3, 0\]"),
        ({"lengths": [5]}, r"lengths: expected the shape \(2,\), got \(1,\)"),
        ({"lengths": [5, 6]}, r"lengths: expected whole numbers from 1 to 5, got 6 at \[1\]"),
        ({"backend": "cuda"}, "backend: expected 'torch', 'native' or None, got 'cuda'"),
    ],
)
def test_a_bad_argument_is_named(function, changes, message):
    call = {"y": randn(2, 5, 2), "lengths": None, "backend": None}
    with pytest.raises(hs.InputError, match=f"^{message}"):
        model = replace(random_model(), **{k: v for k, v in changes.items() if k not in call})
        function(model, **{k: changes.get(k, v) for k, v in call.items()})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": torch.ones(3, 3)}, "transition: expected probabilities .* a sum of 3"),
        ({"initial": [2, -1, 0]}, "initial: expected no negative value, got -1"),
        ({"initial": [1, 0]}, r"initial: expected the shape \(..., 3\)"),
        ({"transition": eye(2), "initial": [1, 0]}, r"F: expected the shape \(2, 3, 3\)"),
    ],
)
def test_a_bad_chain_is_named(changes, message):
    with pytest.raises(hs.InputError, match=f"^{message}"):
        hs.imm_filter(replace(random_switching(), **changes), randn(2, 5, 2))


def test_a_model_of_another_kind_is_named():
    with pytest.raises(hs.InputError, match="model: expected a LinearGaussian, got a Switching"):
        hs.kalman_filter(random_switching(), randn(2, 5, 2))


def test_native_is_refused_where_it_cannot_serve():
    model, y = random_model(), randn(2, 5, 2)
    with pytest.raises(hs.InputError, match="records no function inside torch"):
        torch.vmap(lambda y: hs.unscented_filter(model, y, backend="native").means)(y)
    with pytest.raises(hs.InputError, match="CPU tensors only"):
        hs.kalman_filter(model, y.to("meta"), backend="native")
