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
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from hybrid_ssm import native
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import LinearGaussian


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
    """Means and variances ``(B, T, N)`` of the positions, smoothed or only filtered.

    Both back ends give gradients.
    """
    if native.chosen(backend, *(part.detach() for part in chains)):
        y, r, *dynamics = chains
        seen = ~y.isnan()
        inputs = torch.stack([torch.where(seen, y, 0), seen / r, *dynamics])
        means, variances = _Native.apply(inputs.double(), smooth).to(y.dtype)
        return means, variances
    infer = kalman_smoother if smooth else kalman_filter
    posterior = infer(*_as_linear_gaussian(chains), backend="torch")
    return _positions(posterior.means, posterior.covs, chains.y)


def filter_onward(chains: Chains, last: Gaussian | None) -> tuple[Tensor, Tensor, Gaussian]:
    """Filter on from the ``last`` belief of an earlier call: means, variances, and the new one."""
    skip = int(last is not None)
    # A prior belongs to a first frame, so the last belief gets one of its own, with no evidence.
    y, *rest = (pad(part, (0, 0, skip, 0), value=0.5) for part in chains)
    y[:, :skip] = torch.nan
    posterior = kalman_filter(*_as_linear_gaussian(Chains(y, *rest), last))
    means, covs = posterior.means[:, skip:], posterior.covs[:, skip:]
    return *_positions(means, covs, chains.y), Gaussian(means[:, -1], covs[:, -1])


def _as_linear_gaussian(
    chains: Chains, prior: Gaussian | None = None
) -> tuple[LinearGaussian, Tensor]:
    """The model and the observations of ``B * N`` sequences with the state ``(x, v)``."""
    y, r, phi, target, q = (part.double().mT.flatten(0, 1) for part in chains)
    pull, keep, ones = (1 - phi).square(), phi.square(), y.new_ones(2)
    prior = prior or Gaussian(
        pad(target[:, :1], (0, 1)), torch.diag_embed(pad(pull[:, :1], (1, 0), value=1))
    )
    model = LinearGaussian(
        F=torch.stack([1 - pull, keep, -pull, keep], -1).unflatten(-1, (2, 2)),
        u=(pull * target)[..., None] * ones,
        Q=q[..., None, None] * ones.outer(ones),
        H=y.new_tensor([[1, 0]]),
        R=r[..., None, None],
        m0=prior.mean,
        P0=prior.cov,
    )
    return model, y[..., None]


def _positions(means: Tensor, covs: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    both = torch.stack([means[..., 0], covs[..., 0, 0]]).unflatten(1, (len(like), -1))
    return both[0].mT.to(like.dtype), both[1].mT.to(like.dtype)


class _Native(torch.autograd.Function):
    """From ``(5, B, T, N)``, the parts of `Chains` with ``1 / r``, to moments ``(2, B, T, N)``."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, smooth: bool) -> Tensor:
        context.save_for_backward(inputs)
        context.smooth = smooth
        moments = native.zeros(2, *inputs.shape[1:])
        native.run("chains", "", inputs=inputs.contiguous(), moments=moments, smooth=smooth)
        return moments

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_moments: Tensor) -> tuple[Tensor, None]:
        (inputs,) = context.saved_tensors
        by_inputs = native.zeros(*inputs.shape)
        given = {"inputs": inputs.contiguous(), "by_moments": by_moments.contiguous()}
        native.run("chains_backward", "", **given, by_inputs=by_inputs, smooth=context.smooth)
        return by_inputs, None
