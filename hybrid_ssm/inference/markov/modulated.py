"""Exact estimates of a linear system whose modes, and not its state, are seen through noise.

After Krishnamurthy and Poor, "State Encoding of Hidden Markov Linear Prediction Models". The state
has no finite-dimensional distribution, but its share in each mode does have a recursion::

    q[t, j] = E[s[t] 1(X[t] = j) | y[:t+1]]
            = w[t, j] C[j] sum_i A[i, j] q[t-1, i]  +  P(X[t] = j | y[:t+1]) D[j] u[t]

Here ``w`` is the weight that the HMM filter gives mode ``j`` for ``y[t]``, and the estimate is the
sum of ``q`` over the modes. With ``C = I`` and ``D = 0`` the same step holds on to an earlier
state, and so smooths it.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor, widened
from hybrid_ssm.inference.checks import checked
from hybrid_ssm.inference.gaussian import matvec, occurs
from hybrid_ssm.inference.markov.noisy_chain import (
    NoisyChain,
    forward_steps,
    likeliest_modes,
    parameter,
    read_stream,
)
from hybrid_ssm.inference.models import expect_model, last_size
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.settings import require

_FAILURE = "the estimate overflows: a mode is unstable, or y is far beyond the levels"


@dataclass(frozen=True, init=False, eq=False)
class MarkovModulated:
    """A linear system that a hidden chain ``X`` switches, at rest before the first frame.

    ::

        s[t] = C[X[t]] s[t-1] + D[X[t]] u[t]

    Shapes: ``C (K, n, n)``, ``D (K, n, m)``. The paper's ``F v + G p`` is ``D u`` with the columns
    ``F, G`` and ``u = (v, p)``. A random input that is independent of ``X`` enters by its mean.
    """

    C: Tensor
    D: Tensor
    chain: NoisyChain

    def __init__(self, C: Any, D: Any, chain: NoisyChain) -> None:
        expect_model("chain", chain, NoisyChain)
        K, n, D = len(chain.levels), last_size("C", C), as_tensor("D", D)
        object.__setattr__(self, "C", parameter("C", C, K, n, n))
        object.__setattr__(self, "D", parameter("D", D, K, n, D.shape[-1] if D.ndim == 3 else 1))
        object.__setattr__(self, "chain", chain)

    @classmethod
    def from_predictors(cls, predictors: Any, gains: Any, chain: NoisyChain) -> "MarkovModulated":
        """The companion form of ``r[t] = sum_i predictors[X[t], i] r[t-1-i] + gains[X[t]] . u[t]``.

        Shapes: ``predictors (K, n)``, ``gains (K, m)``. The state is ``r[t], ..., r[t-n+1]``.
        """
        expect_model("chain", chain, NoisyChain)
        rows = []
        for name, value in {"predictors": predictors, "gains": gains}.items():
            value = as_tensor(name, value)
            width = max(1, value.shape[1]) if value.ndim == 2 else 1
            rows.append(parameter(name, value, len(chain.levels), width)[:, None])
        shift = _shift(rows[0]).expand(len(chain.levels), -1, -1)
        D = torch.nn.functional.pad(rows[1], (0, 0, 0, shift.shape[1]))
        return cls(torch.cat([rows[0], shift], 1), D, chain)


def modulated_filter(
    model: MarkovModulated,
    y: Any,
    u: Any,
    lengths: Any = None,
    *,
    full_state: bool = True,
    backend: native.Backend = None,
) -> Tensor:
    """``(B, T, n)``: the mean of each frame's state, given the levels up to it.

    Args:
        model: the system.
        y: ``(B, T)``, the received levels; NaN marks one that was lost.
        u: ``(B, T, m)``, the input. With one stream, ``y (T,)``, it and the result have no ``B``.
        lengths: ``(B,)``, the frames in each sequence. What follows them is ignored.
        full_state: if false, keep only the state's first element, as ``(B, T, 1)``.
        backend: ``"torch"`` or ``"native"``; by default native wherever it can serve, which is
            for the companion form.
    """
    return modulated_smoother(model, y, u, lengths, lag=0, full_state=full_state, backend=backend)


@eager
def modulated_smoother(
    model: MarkovModulated,
    y: Any,
    u: Any,
    lengths: Any = None,
    *,
    lag: int,
    full_state: bool = True,
    backend: native.Backend = None,
) -> Tensor:
    """``(B, T, n)``: the mean of each frame's state, given the levels up to ``lag`` frames later.

    The other arguments are as for `modulated_filter`.
    """
    require(isinstance(lag, Integral) and lag >= 0, "lag", "a whole number, 0 or more", lag)
    frames, p = _read(model, y, u, lengths)
    (B, T), (K, n, _) = p["y"].shape, model.C.shape
    lag, kept = min(lag, T - 1), n if full_state else 1
    if _native_serves(backend, p):
        return _native(frames, p, native.zeros(B, T, kept), lag=lag)

    # Lost levels tell nothing, so a run of them brings out the last estimates.
    p["y"] = torch.nn.functional.pad(p["y"], (0, lag), value=torch.nan)
    q, held, means = p["u"].new_zeros(B, K, n), p["u"].new_zeros(B, K, lag * kept), []
    for t, (probs, weights) in enumerate(forward_steps(p)):
        if t < T:
            q = _advance(q, probs, weights, p, t) * frames.valid[:, t, None, None]
        line = torch.cat([_hold(held, weights, p), q[..., :kept]], 2)
        means.append(line[..., :kept].sum(1))
        held = line[..., kept:]
    return _finish(frames, torch.stack(means[lag:], 1))


@eager
def fixed_point_smoother(
    model: MarkovModulated,
    y: Any,
    u: Any,
    lengths: Any = None,
    *,
    frame: int,
    backend: native.Backend = None,
) -> Tensor:
    """``(B, T - frame, n)``: the mean of the state at ``frame``, as each later level arrives.

    Row ``i`` is given the levels up to ``frame + i``. Other arguments as for `modulated_filter`.
    """
    frames, p = _read(model, y, u, lengths)
    inside = isinstance(frame, Integral) and frame >= 0 and not occurs(frames.lengths <= frame)
    require(inside, "frame", "the index of a frame that every sequence has", frame)
    (B, T), (K, n, _) = p["y"].shape, model.C.shape
    if _native_serves(backend, p):
        return _native(frames, p, native.zeros(B, T, n), point=frame)[..., frame:, :]

    q, means = p["u"].new_zeros(B, K, n), []
    for t, (probs, weights) in enumerate(forward_steps(p)):
        q = _advance(q, probs, weights, p, t) if t <= frame else _hold(q, weights, p)
        means.append(q.sum(1))
    return _finish(frames, torch.stack(means, 1))[..., frame:, :]


def plug_in(
    model: MarkovModulated,
    y: Any,
    u: Any,
    lengths: Any = None,
    *,
    full_state: bool = True,
    backend: native.Backend = None,
) -> Tensor:
    """The conventional estimate: run the system in the HMM filter's likeliest mode at each frame.

    Arguments and result as for `modulated_filter`.
    """
    expect_model("model", model, MarkovModulated)
    y, K = widened(as_tensor("y", y)), len(model.C)
    modes = likeliest_modes(model.chain, y, lengths, backend=backend).to(y)
    # Modes that are taken for certain are those of a clean channel.
    anyhow = y.new_full((K, K), 1 / K)
    certain = MarkovModulated(model.C, model.D, NoisyChain(anyhow, anyhow[0], range(K), 0))
    return modulated_filter(certain, modes, u, lengths, full_state=full_state, backend=backend)


def _hold(q: Tensor, weights: Tensor, p: dict[str, Tensor]) -> Tensor:
    """Take shares ``q (B, K, n)`` of a quantity that stays as it is through a step of the chain."""
    return weights[..., None] * (p["transition"].T @ q)


def _advance(q: Tensor, probs: Tensor, weights: Tensor, p: dict[str, Tensor], t: int) -> Tensor:
    """The shares ``(B, K, n)`` of the state at frame ``t``, from those of the frame before."""
    drive = matvec(p["D"], p["u"][:, t, None])
    return matvec(p["C"], _hold(q, weights, p)) + probs[..., None] * drive


def _read(model: MarkovModulated, y: Any, u: Any, lengths: Any) -> tuple[Frames, dict[str, Tensor]]:
    expect_model("model", model, MarkovModulated)
    frames, u = read_stream(y, lengths), as_tensor("u", u)
    p = model.chain.prepared(frames)
    shape = (*p["y"].shape, model.D.shape[2])
    expected = shape[frames.single :]
    if u.shape != expected and (*u.shape, 1) != expected:
        raise InputError(f"u: expected the shape {expected}, got {tuple(u.shape)}")
    u = u.reshape(shape).to(p["y"]).contiguous()
    u = torch.where(frames.valid[..., None], u, 0) if frames.ragged else u
    u = checked("u", u, "finite")
    return frames, p | {"u": u, "C": model.C.to(u).contiguous(), "D": model.D.to(u).contiguous()}


def _finish(frames: Frames, means: Tensor) -> Tensor:
    frames.total(means.sum(2), _FAILURE)
    return frames.returned(frames.trim(means))


def _shift(like: Tensor) -> Tensor:
    """``(n - 1, n)``: the lower rows of a companion matrix, for ``like (..., n)``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)[:-1]


def _native_serves(backend: native.Backend, p: dict[str, Tensor]) -> bool:
    if torch.compiler.is_exporting():
        return native.chosen(backend, *p.values())
    general = occurs(p["C"][:, 1:] != _shift(p["C"])) or occurs(p["D"][:, 1:] != 0)
    obstacle = "it takes the companion form only" if general else None
    return native.chosen(backend, *p.values(), obstacle=obstacle)


def _native(
    frames: Frames, p: dict[str, Tensor], means: Tensor, lag: int = 0, point: int | None = None
) -> Tensor:
    settings = {"lag": lag, "point": means.shape[1] + lag if point is None else point}
    native.run("modulated", _FAILURE, lengths=frames.lengths, means=means, **settings, **p)
    return frames.returned(means.to(frames.values.dtype))
