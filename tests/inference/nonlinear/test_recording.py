"""What people write in ``f`` and ``h``, recorded: torch's own results are the oracle."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import hybrid_ssm as hs
from hybrid_ssm import native
from tests.inference.nonlinear.test_gallery import assert_back_ends_agree
from tests.inference.oracle import agree, close, eye, randn

A, MASK = torch.arange(9.0).view(3, 3).double().sin(), torch.tensor([True, False, True])


def written(x):
    out = torch.zeros(len(x), 3, dtype=x.dtype)
    first = out[:, :1]
    out[:, 1:] = (2 * x[:, :2]) ** 2
    out[:, 0] += x[:, 2]
    out[out < 0] = 0.1
    x[:, [2, 0]] *= 2
    return out + x + first


# Each takes (N, 3) to (N, 3), is finite everywhere, and grows no faster than its argument squared.
UNARY = {
    **{
        name: getattr(torch, name)
        for name in [
            "sin",
            "cos",
            "tanh",
            "sigmoid",
            "atan",
            "erf",
            "erfc",
            "abs",
            "neg",
            "sinc",
            "asinh",
        ]
    },
    **{
        name: getattr(F, name)
        for name in [
            "relu",
            "relu6",
            "gelu",
            "silu",
            "elu",
            "selu",
            "celu",
            "mish",
            "softplus",
            "softsign",
        ]
    },
    **{
        name: getattr(F, name)
        for name in ["leaky_relu", "hardtanh", "hardswish", "logsigmoid", "tanhshrink"]
    },
    "approximate gelu": lambda x: F.gelu(x, approximate="tanh"),
    "in place": lambda x: F.silu(x.clone().mul_(2), inplace=True).add_(x, alpha=0.3).relu_(),
    "prelu": lambda x: F.prelu(x, A[0]),
    "glu": lambda x: F.glu(torch.cat([x, -x], -1)),
    "exponentials": lambda x: x.tanh().exp() + x.sin().expm1() + x.cos().exp2() + 1.5 ** x.tanh(),
    "logarithms": lambda x: (
        (x * x).log1p() + (2 + x.sin()).log() + (1 + x * x).log10() - (2 + x.cos()).log2()
    ),
    "hyperbolic": lambda x: (
        x.sin().sinh() + x.cos().cosh() + (x.sin() / 2).atanh() + (2 + x * x).acosh()
    ),
    "inverse": lambda x: (x.sin() / 2).asin() + (x.cos() / 2).acos() + x.sin().tan(),
    "powers": lambda x: (
        (1 + x * x).pow(0.3) + (2 + x.sin()) ** -2 + (1 + x * x).rsqrt() + x.cos() ** 3
    ),
    "steps": lambda x: (
        x + 0.1 * (x.floor() + x.ceil() + x.round() + x.trunc() + x.sign() + x.frac())
    ),
    "remainders": lambda x: x % 0.7 + x.fmod(0.9),
    "casts": lambda x: x * (x > 0) + x.long() + (x <= 0).to(x.dtype) + x.detach().floor(),
    "logic": lambda x: x.where((x > 0) & ~(x >= 1) | (x == 2) ^ (x < -1), -x).masked_fill(MASK, 1),
    "clamps": lambda x: x.clamp(-0.3, 0.4) + x.clamp(min=0).sqrt() + x.clamp_max(A[0]),
    "norms": lambda x: x / (1 + x.norm(dim=-1, keepdim=True)) + x.norm(1, -1)[:, None],
    "normalise": lambda x: (
        F.normalize(x + 5, dim=-1) + F.layer_norm(x, (3,)) + F.rms_norm(x, (3,), eps=0.1)
    ),
    "batch norm": lambda x: F.batch_norm(x, A[0], 2 + A[1], A[2], A[1]),
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(1) + x.logsumexp(-1, keepdim=True),
    "moments": lambda x: (
        x - x.mean(-1, True) + x.var(-1, keepdim=True) * (x + A[0]).std(1)[:, None].sin()
    ),
    "extremes": lambda x: x + (x + A[0]).amax(-1, True) + (x - A[1]).min(1).values[:, None],
    "cumulative": lambda x: x.cumsum(-1) + x.sin().prod(-1, keepdim=True),
    "moves": lambda x: (
        x.roll(1, -1) + x.flip(1) + x[:, [2, 2, 0]] + F.pad(x[:, 1:], (1, 0), value=0.3)
    ),
    "shapes": lambda x: x.repeat(1, 2)[:, 1:4] + torch.diag_embed(x).tril().flatten(1)[:, ::4],
    "products": lambda x: x @ A + torch.einsum("ni,nj,ij->ni", x.sin(), x, A) + (x @ A[0])[:, None],
    "squeezed": lambda x: torch.stack([F.linear(x, A[:1]).squeeze(), x[:, 0], x[:, 1]], 1),
    "inverted": lambda x: torch.linalg.inv(3 * eye(3) + x.sin()[:, None] * A)[:, 0],
    "mapped": torch.vmap(lambda x: torch.stack([x[0] * x[1], x.dot(x), x[2]])),
    "dropout at rest": lambda x: F.dropout(x, training=False),
    "written": written,
}
BINARY = {
    "add": torch.add,
    "mul": lambda a, b: a * b.tanh(),
    "div": lambda a, b: a / (1 + b * b),
    "atan2": lambda a, b: a.atan2(2 + b.sin()),
    "hypot": lambda a, b: a.hypot(2 + b.cos()),
    "where": lambda a, b: torch.where(a > 0.1, a, b),
    "maximum": lambda a, b: torch.maximum(a, b + 0.1) - torch.minimum(a, b - 0.1),
    "lerp": lambda a, b: torch.lerp(a, b, a.sigmoid()),
    "addcmul": lambda a, b: a.addcmul(a.sin(), b, value=0.3),
    "cross": lambda a, b: torch.linalg.cross(a.tanh(), b),
}


def seen_through(h, **changes):
    return hs.NonlinearGaussian(
        0.8 * eye(3), 0.1 * eye(3), h, eye(3), [0.3, -0.6, 0.9], 0.2 * eye(3), **changes
    )


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_each_operation(name):
    gain, y = torch.tensor(1.1, dtype=torch.float64, requires_grad=True), randn(5, 2, 3)
    function = UNARY.get(name) or (lambda x: BINARY[name](x, x.roll(1, 1)))
    model = seen_through(lambda x: function(gain * x))
    assert_back_ends_agree(hs.extended_filter, model, y, [gain])


SMOOTH = sorted(UNARY.keys() - {"steps", "remainders", "casts", "logic", "clamps", "written"})
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "input", "layer"]),
    lambda inner: (
        st.tuples(st.sampled_from(SMOOTH), inner)
        | st.tuples(st.sampled_from(sorted(BINARY)), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=30)
@given(EXPRESSIONS, EXPRESSIONS, st.sampled_from(["extended", "unscented"]), st.integers(1, 5))
def test_functions_composed_at_random(first, second, family, B):
    torch.manual_seed(0)
    layer = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3)).double()

    def evaluate(tree, x, inputs):
        if isinstance(tree, str):
            return x if tree == "x" else inputs if tree == "input" else layer(x)
        return (UNARY | BINARY)[tree[0]](*(evaluate(each, x, inputs) for each in tree[1:]))

    def function(tree):
        return lambda x, inputs: 0.3 * (layer(x) + inputs + evaluate(tree, x, inputs).tanh())

    inputs = randn(B, 3, 3).requires_grad_()
    model = replace(
        seen_through(function(second), h_inputs=inputs), f=function(first), f_inputs=inputs
    )
    smoother = getattr(hs, f"{family}_smoother")
    assert_back_ends_agree(smoother, model, randn(B, 3, 3), [inputs, *layer.parameters()])


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid"])
@pytest.mark.parametrize("B", [1, 8])
def test_the_cores_own_functions_have_every_digit(name, B, instruction_set):
    sizes = torch.cat([torch.logspace(-20, 9, 400), torch.arange(1, 401) * math.pi / 2]).double()
    x = sizes if name.startswith("log") else torch.cat([sizes, -sizes])
    x, function = (
        (x.clamp(max=700) if name.startswith("exp") else x).view(B, -1, 1),
        getattr(torch, name),
    )
    # Adding a state that is known to be zero makes this the core's work.
    model = hs.NonlinearGaussian(
        0, 0, lambda zero, x: function(x + zero.floor()), 1e305, 0, 0, h_inputs=x
    )
    found = -hs.extended_filter(model, 0 * x, innovations=True, backend="native").innovations
    np.testing.assert_allclose(
        found, function(x), rtol=1e-15, atol=1e-22 if name in ("sin", "cos") else 1e-300
    )


KINKS = {name: UNARY[name] for name in ("relu", "abs", "norms")} | {
    "clamps at zero": lambda x: x.clamp(0, 1),
    "maximum": lambda x: x.maximum(-2 * x),
    "ties share": lambda x: x.amax(-1, keepdim=True) - 2 * x[..., 1:].amin(-1, keepdim=True) + x,
    "first of a tie": lambda x: x.max(-1, True).values - 2 * x[..., 1:].min(-1, True).values + x,
    "largest size": lambda x: (x + 1).norm(torch.inf, -1, keepdim=True) + x,
    "relu6": lambda x: F.relu6(x) + F.hardtanh(x + 1) + x,
    "hard": lambda x: F.hardswish(x + 3) + F.hardswish(x - 3) + F.hardsigmoid(x - 3),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_has_torchs_slope(name):
    model, y = replace(seen_through(KINKS[name]), m0=[0, 0, 0]), randn(2, 1, 3)
    agree(*(hs.extended_filter(model, y, backend=b) for b in ("native", "torch")))


def test_a_function_may_differentiate_an_energy():
    def by_hand(x):
        t = (x @ A).tanh()
        return (t.prod(-1, keepdim=True) * (1 / t - t)) @ A.T

    def energy(x):
        with torch.enable_grad():
            x = x if x.requires_grad else x.requires_grad_()
            t = (x @ A).tanh()
            return torch.autograd.grad((t[:, 0] * t[:, 1] * t[:, 2]).sum(), x, create_graph=True)[0]

    y = randn(2, 4, 3)
    agree(
        hs.extended_filter(seen_through(energy), y, backend="native"),
        hs.extended_filter(seen_through(by_hand), y),
    )


def test_torch_computes_what_depends_on_the_inputs_alone():
    encoder, pictures = nn.Conv1d(1, 3, 6).double(), randn(3, 4, 6)

    def h(x, picture):
        return x * encoder(picture.sort(-1).values[:, None])[..., 0]

    model = seen_through(h, h_inputs=pictures)
    assert_back_ends_agree(hs.extended_smoother, model, randn(3, 4, 3), [*encoder.parameters()])


def test_a_branch_on_all_inputs_is_kept_only_if_every_frame_takes_it():
    def h(x, gain):
        return x * gain if (gain > 0).all() else -x

    gains, y = torch.ones(1, 4, 1), randn(1, 4, 3)
    agree(
        hs.extended_filter(seen_through(h, h_inputs=gains), y, backend="native"),
        hs.extended_filter(seen_through(eye(3)), y),
    )
    gains[0, 2] = -1
    with pytest.raises(hs.InputError, match=r"a branch on the inputs|depends on the other rows"):
        hs.extended_filter(seen_through(h, h_inputs=gains), y, backend="native")


@torch.no_grad()
@pytest.mark.parametrize("streamed", [False, True])
def test_nothing_goes_stale(streamed):
    layer, state = nn.Linear(3, 3).double(), {"gain": 0.3, "bend": torch.sin, "column": 0}
    model, y = (
        seen_through(lambda x: state["gain"] * state["bend"](layer(x)) + x[:, [state["column"]]]),
        randn(2, 1, 3),
    )
    cell, oracle = (hs.nn.ExtendedKalmanCell(model, backend=b) for b in ("native", "torch"))
    start = cell(y)[1] if streamed else None
    changes = [
        {},
        {"gain": 0.7},
        {"gain": 1},
        {"gain": 0},
        {"gain": 3, "bend": torch.cos},
        {"column": 2},
    ]
    for change in changes:
        state |= change
        layer.weight.data += 0.1
        close(cell(y[:, 0], start)[0].means, oracle(y[:, 0], start)[0].means)


@torch.no_grad()
def test_a_fixed_cell_follows_its_tensors_without_calling_its_functions():
    layer, y, calls = nn.Linear(3, 3).double(), randn(3), []
    layer.register_forward_hook(lambda *_: calls.append(1))
    cell, oracle = (
        hs.nn.ExtendedKalmanCell(seen_through(layer), **k)
        for k in ({"fixed": True}, {"backend": "torch"})
    )
    state = cell(y)[1]
    changes = [
        lambda: None,
        lambda: layer.weight.data.mul_(2),
        lambda: setattr(layer.bias, "data", randn(3)),
        lambda: setattr(layer, "weight", nn.Parameter(randn(3, 3))),
        lambda: [each.R.mul_(3) for each in (cell, oracle)],
    ]
    for change in changes:
        change()
        close(cell(y, state)[0].means, oracle(y, state)[0].means)
        calls.clear()
        cell(y, state)
        assert not calls


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda x: 2 * x)
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, by: 2 * by)


@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (lambda x: 2 * x if x.abs().max() < 1e6 else x, "a branch on a value"),
        (lambda x: x.sort(-1).values, "torch's operator sort"),
        (Doubled.apply, "an autograd.Function"),
    ],
)
def test_what_cannot_be_recorded_runs_on_torch_and_says_so_once(h, cause, monkeypatch):
    gain, y, kernels, run = torch.ones((), requires_grad=True), randn(2, 4, 3), [], native.run
    model = seen_through(lambda x: gain * h(x))
    monkeypatch.setattr(
        native, "run", lambda kernel, *a, **k: (kernels.append(kernel), run(kernel, *a, **k))
    )
    native.warn_once.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as said:
        found = [hs.extended_smoother(model, y) for _ in range(2)][1]
    assert [cause in str(each.message) for each in said] == [True]
    assert kernels == ["kalman"] * 8  # each frame's Kalman step
    expected = hs.extended_smoother(model, y, backend="torch")
    agree(found, expected)
    close(*(torch.autograd.grad(each.means.sum(), gain)[0] for each in (found, expected)), 1e-6)
    with pytest.raises(hs.InputError, match=f"native' cannot serve: h cannot be recorded.*{cause}"):
        hs.extended_filter(model, y, backend="native")
