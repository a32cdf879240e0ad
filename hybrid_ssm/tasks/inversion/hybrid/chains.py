"""Independent target-directed chains: a Kalman smoother that is cheap to train through.

Each chain is a critically damped spring, with a position ``x`` and a velocity ``v``::

    v[t] = phi^2 v[t-1] - (1 - phi)^2 (x[t-1] - target) + N(0, q)
    x[t] = x[t-1] + v[t]
    y[t] = x[t] + N(0, r)

``phi``, ``target``, ``q`` and ``r`` change from frame to frame. A chain starts with
``x ~ N(target, 1)`` and ``v ~ N(0, (1 - phi)^2)``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm import native
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.native.operators import Layout, Operator, Tensors
from hybrid_ssm.nn.cells import KalmanCell, State


class Chains(NamedTuple):
    """The evidence and dynamics of ``N`` chains, each ``(B, T, N)``. NaN in ``y`` is missing."""

    y: Tensor
    r: Tensor
    phi: Tensor
    target: Tensor
    q: Tensor


def fuse(
    chains: Chains, *, smooth: bool = True, backend: native.Backend = None
) -> tuple[Tensor, Tensor]:
    """Means and variances ``(B, T, N)`` of the positions, smoothed or only filtered."""
    run = _FUSION if native.chosen(backend, *chains, operator=True) else _FUSION.reference
    moments = run(dict(zip(Chains._fields, chains, strict=True)), _Settings(smooth))
    return moments["means"], moments["variances"]


def filter_onward(chains: Chains, last: State | None) -> tuple[Tensor, Tensor, State]:
    """Filter on from the ``last`` belief of an earlier call: means, variances, and the new one."""
    model, y = _as_linear_gaussian(chains)
    posterior, state = KalmanCell(model)(y, last)
    return *_positions(posterior.means, posterior.covs, chains.y), state


def _as_linear_gaussian(chains: Chains) -> tuple[LinearGaussian, Tensor]:
    """The model and the observations of ``B * N`` sequences with the state ``(x, v)``."""
    y, r, phi, target, q = (part.double().mT.flatten(0, 1) for part in chains)
    stiffness, inertia, ones = (1 - phi).square(), phi.square(), y.new_ones(2)
    model = LinearGaussian(
        F=torch.stack([1 - stiffness, inertia, -stiffness, inertia], -1).unflatten(-1, (2, 2)),
        u=(stiffness * target)[..., None] * ones,
        Q=q[..., None, None] * ones.outer(ones),
        H=y.new_tensor([[1, 0]]),
        R=r[..., None, None],
        m0=pad(target[:, :1], (0, 1)),
        P0=torch.diag_embed(pad(stiffness[:, :1], (1, 0), value=1)),
    )
    return model, y[..., None]


def _positions(means: Tensor, covs: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    both = torch.stack([means[..., 0], covs[..., 0, 0]]).unflatten(1, (len(like), -1))
    return both[0].mT.to(like.dtype), both[1].mT.to(like.dtype)


class _Settings(NamedTuple):
    smooth: bool


class _Fusion(Operator):
    """A kernel of its own, since the general one would spend its time on the 2 x 2 matrices."""

    name = "chains"
    inputs = Chains._fields
    Settings = _Settings

    def layout(self, x: Tensors, settings: Any) -> Layout:
        return dict.fromkeys(("means", "variances"), (x["y"].shape, x["y"].dtype))

    def forward(self, x: Tensors, settings: Any) -> Tensors:
        moments = {name: native.empty(*x["y"].shape) for name in self.layout(x, settings)}
        native.run("chains", "", smooth=settings.smooth, **_doubles(x), **moments)
        return moments

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors:
        found = {name: native.empty(*x["y"].shape) for name in self.inputs}
        gradients = {f"by_{name}": value for name, value in (_doubles(by) | found).items()}
        native.run("chains_gradient", "", smooth=settings.smooth, **_doubles(x), **gradients)
        return found

    def reference(self, x: Tensors, settings: Any) -> Tensors:
        infer = kalman_smoother if settings.smooth else kalman_filter
        posterior = infer(*_as_linear_gaussian(Chains(**x)), backend="torch")
        means, variances = _positions(posterior.means, posterior.covs, x["y"])
        return {"means": means, "variances": variances}


def _doubles(x: Tensors) -> Tensors:
    return {name: value.double() for name, value in x.items()}


_FUSION = _Fusion()
