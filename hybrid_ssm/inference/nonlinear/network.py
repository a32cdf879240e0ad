"""A bank of MLPs as plain tensors, and the compiled extended Kalman filter through it."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import cholesky, eye_like, matvec, occurs
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.recursion import SINGULAR

_HEIGHT, _STEEPNESS = 1.72, 2 / 3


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
        """The whole bank, for a kernel."""
        first, second = self.first.double().contiguous(), self.second.double().contiguous()
        return {"first": first, "second": second, **self.shape_arguments()}

    def _activate(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        if self.linear:
            return sums, torch.ones_like(sums)
        tanh = torch.tanh(_STEEPNESS * sums)
        return _HEIGHT * tanh, _HEIGHT * _STEEPNESS * (1 - tanh.square())


def native_pass(
    frames: Frames,
    network: Network,
    p: dict[str, Tensor],
    which: Tensor,
    *,
    smoothed: bool,
    full_covs: bool = True,
    lag_one: bool = False,
) -> Posterior:
    """The extended filter or smoother for linear dynamics, in the compiled core.

    ``p`` holds ``F, u, Q, R, m0, P0`` and perhaps ``d``, in float64, as `Frames.parameter` expands
    them. ``which (B, T)`` is each frame's network.
    """
    (B, T, m), n = frames.values.shape, len(network.centre)
    y, shift = frames.values.double(), 0.0
    if "d" in p and occurs(_distinct(p["d"]) != 0):
        y = y - p["d"]
    R = _distinct(p["R"])
    variances = R.diagonal(dim1=-2, dim2=-1)
    # Independent channels let the kernel work at the size of the state, if that is the smaller.
    diagonal = m >= n and not occurs(variances <= 0) and torch.equal(R, variances.diag_embed())
    if m >= n and not diagonal and frames.complete and R.numel() == m * m:
        L, singular = cholesky(R[0, 0])
        if not singular:
            whiten = torch.linalg.solve_triangular(L, eye_like(L), upper=False)
            y, network = y @ whiten.T, network._replace(second=whiten @ network.second.double())
            diagonal, variances, shift = True, L.new_ones(m), -float(L.diagonal().log().sum())

    outputs = {"means": native.zeros(B, T, n), "log_likelihood": native.zeros(B)}
    if full_covs:
        outputs["covs"] = native.zeros(B, T, n, n)
    else:
        outputs["variances"] = native.zeros(B, T, n)
    if lag_one:
        outputs["cross_covs"] = native.zeros(B, T, n, n)
    native.run(
        "network_filter",
        SINGULAR,
        y=y.contiguous(),
        lengths=frames.lengths,
        which=which.expand(B, T),
        R=variances.contiguous().expand(B, T, m) if diagonal else p["R"],
        diagonal=diagonal,
        smooth=smoothed,
        **{name: p[name] for name in ("F", "u", "Q", "m0", "P0")},
        **network.kernel_arguments(),
        **outputs,
    )
    outputs["log_likelihood"] += frames.lengths.double() * shift
    return Posterior(**{name: value.to(frames.values.dtype) for name, value in outputs.items()})


def _distinct(values: Tensor) -> Tensor:
    """``values (B, T, ...)`` without what they were expanded by."""
    return values[tuple(slice(None if step else 1) for step in values.stride()[:2])]


def _with_one(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def _apply(layers: Tensor, which: Tensor | int, x: Tensor) -> Tensor:
    """One product with every network's layer costs less than a copy of a layer for each ``x``."""
    if isinstance(which, int) or len(layers) == 1:
        return x @ layers[which if isinstance(which, int) else 0].T
    every = (x @ layers.flatten(0, 1).T).unflatten(-1, layers.shape[:2])
    return every.take_along_dim(which.expand(x.shape[:-1])[..., None, None], -2)[..., 0, :]
