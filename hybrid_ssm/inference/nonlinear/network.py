"""A set of MLPs as plain tensors, and the compiled extended Kalman filter through it."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames, distinct
from hybrid_ssm.inference.gaussian import cholesky, diagonal, eye_like, matvec, occurs
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.kernels import fill
from hybrid_ssm.inference.unimodal.recursion import Options

_HEIGHT, _STEEPNESS = 1.72, 2 / 3


class Compiled(Protocol):
    """An observation model that has a kernel of its own, made from native/src/extended.hpp."""

    @property
    def kernel(self) -> str: ...

    def kernel_arguments(self) -> dict[str, Tensor | float]: ...


class Layers(NamedTuple):
    """What a network computes on its way: each layer's input with a trailing 1, and the rest.

    Shapes: ``inputs (..., n + 1)``, ``hidden (..., J + 1)``, ``output (..., m)``, and the output's
    derivatives ``by_hidden (..., m, J)``, in the hidden units' sums, and ``by_state (..., m, n)``.
    """

    inputs: Tensor
    hidden: Tensor
    output: Tensor
    by_hidden: Tensor
    by_state: Tensor


class Network(NamedTuple):
    """``K`` maps ``second [g(first [x - centre; 1]); 1]``, where ``g(a) = 1.72 tanh(2 a / 3)``.

    Shapes: ``first (K, J, n + 1)``, ``second (K, m, J + 1)``, ``centre (n,)``. If ``linear``,
    ``g(a) = a``. In the methods, ``which (...)`` chooses a network for each ``x (..., n)``.
    """

    first: Tensor
    second: Tensor
    centre: Tensor
    linear: bool = False

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that a result depends on."""
        return self.first, self.second, self.centre

    @property
    def kernel(self) -> str:
        """The name of its extended filter in the compiled core."""
        return "network_filter"

    def __call__(self, x: Tensor, which: Tensor | int = 0) -> Tensor:
        """The output ``(..., m)``."""
        hidden, _ = self._activate(_apply(self.first, which, _with_one(x - self.centre)))
        return _apply(self.second, which, _with_one(hidden))

    def layers(self, x: Tensor, which: Tensor | int = 0) -> Layers:
        """The output with its derivatives."""
        first, second, inputs = self.first[which], self.second[which], _with_one(x - self.centre)
        hidden, slope = self._activate(matvec(first, inputs))
        hidden, by_hidden = _with_one(hidden), second[..., :-1] * slope[..., None, :]
        return Layers(
            inputs, hidden, matvec(second, hidden), by_hidden, by_hidden @ first[..., :-1]
        )

    def shape_arguments(self) -> dict[str, Tensor | float]:
        """What a kernel needs besides the weights."""
        centre = self.centre.double().contiguous()
        return {"centre": centre, "hidden": self.first.shape[1], "linear": self.linear}

    def kernel_arguments(self) -> dict[str, Tensor | float]:
        """All the networks, for a kernel."""
        first, second = self.first.double().contiguous(), self.second.double().contiguous()
        return {"first": first, "second": second, **self.shape_arguments()}

    def _activate(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        if self.linear:
            return sums, torch.ones_like(sums)
        tanh = torch.tanh(_STEEPNESS * sums)
        return _HEIGHT * tanh, _HEIGHT * _STEEPNESS * (1 - tanh.square())


def native_pass(
    frames: Frames,
    h: Compiled,
    p: dict[str, Tensor],
    which: Tensor,
    *,
    angles: tuple[int, ...] = (),
    by_frame: bool = False,
    **options: Any,
) -> Posterior:
    """The extended filter or smoother for linear dynamics, in the compiled core.

    Args:
        p: ``F, u, Q, R, m0, P0`` and perhaps ``d``, in float64, as `Frames.parameter` expands them.
            Positive ``variances (B, T, m)`` may stand in for a diagonal ``R``.
        which: ``(B, T)``, each frame's network.
        by_frame: give ``frame_log_likelihoods``, even without the innovations.
        options: those of `Options`.
    """
    outputs = native_outputs(frames, h, p, which, angles, Options(**options), by_frame)
    return Posterior.from_kernel(frames, outputs)


def native_outputs(
    frames: Frames,
    h: Compiled,
    p: dict[str, Tensor],
    which: Tensor,
    angles: tuple[int, ...],
    wanted: Options,
    by_frame: bool = False,
) -> dict[str, Tensor]:
    """The kernel's own outputs for `native_pass`."""
    (B, T, m), n = frames.values.shape, p["m0"].shape[-1]
    y, shift, variances = frames.values.double(), 0.0, p.get("variances")
    if "d" in p and occurs(distinct(p["d"]) != 0):
        y = y - p["d"]
    # Independent channels let the kernel work at the size of the state, if that is the smaller.
    if variances is None and m >= n:
        R, plain = distinct(p["R"]), not (angles or by_frame or wanted.diagnostics)
        if not occurs(diagonal(R) <= 0) and torch.equal(R, diagonal(R).diag_embed()):
            variances = diagonal(R).contiguous()
        elif isinstance(h, Network) and plain and frames.complete and R.numel() == m * m:
            L, singular = cholesky(R[0, 0])
            if not singular:
                whiten = torch.linalg.solve_triangular(L, eye_like(L), upper=False)
                y, h = y @ whiten.T, h._replace(second=whiten @ h.second.double())
                variances, shift = L.new_ones(m), -float(diagonal(L).log().sum())

    terms = {"frame_log_likelihoods": native.zeros(B, T)} if by_frame else {}
    outputs = fill(
        h.kernel,
        frames,
        wanted,
        terms,
        y=y.contiguous(),
        which=which.expand(B, T),
        R=p["R"] if variances is None else variances.expand(B, T, m),
        diagonal=variances is not None,
        angles=torch.tensor(angles) if angles else None,
        **{name: p[name] for name in ("F", "u", "Q", "m0", "P0")},
        **h.kernel_arguments(),
    )
    outputs["log_likelihood"] += frames.lengths.double() * shift
    return outputs


def _with_one(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def _apply(layers: Tensor, which: Tensor | int, x: Tensor) -> Tensor:
    """One product with every network's layer costs less than a copy of a layer for each ``x``."""
    if isinstance(which, int) or len(layers) == 1:
        return x @ layers[which if isinstance(which, int) else 0].T
    every = (x @ layers.flatten(0, 1).T).unflatten(-1, layers.shape[:2])
    return every.take_along_dim(which.expand(x.shape[:-1])[..., None, None], -2)[..., 0, :]
