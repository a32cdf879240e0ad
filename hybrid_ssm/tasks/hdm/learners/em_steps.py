"""The statistics and the M-steps of EM for a hidden dynamic model."""

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import MOST_PHI, Prior, flatten, unflatten
from hybrid_ssm.tasks.hdm.learners.normal_equations import damped_step

_ROUNDS = 30
_DAMPING = 0.02  # of the networks' step, for each frame


def moments(model: HiddenDynamics, frames: Frames, phones: Tensor, smoothed: Posterior) -> Tensor:
    """``(6, P, n)``: for each phone and axis, the expected sums of 1, a, b, aa, ab and bb.

    ``a`` is the state before a frame and ``b`` the state in it, both measured from ``z0``.
    """
    b, b_variance = smoothed.means - model.z0, smoothed.variances
    a, a_variance = (torch.nn.functional.pad(v[:, :-1], (0, 0, 1, 0)) for v in (b, b_variance))
    ab = a * b + smoothed.cross_covs.diagonal(dim1=-2, dim2=-1)
    terms = torch.stack([torch.ones_like(a), a, b, a * a + a_variance, ab, b * b + b_variance])
    sums = a.new_zeros(6, *model.phi.shape)
    return sums.index_add_(1, phones[frames.valid], terms[:, frames.valid])


def maximise_dynamics(
    model: HiddenDynamics, sums: Tensor, mean: HiddenDynamics, spread: HiddenDynamics
) -> HiddenDynamics:
    """The model with the best ``phi``, targets and ``Q`` for the `moments`.

    For each phone and axis it minimises, in ``phi`` and in ``T`` by turns, the expectation of::

        sum (b - T - phi (a - T))^2 / Q + ((phi - phi0) / s_phi)^2 + ((T - T0) / s_T)^2

    That is the M-step of Togneri and Deng (2003) with a prior, whose ``phi0, T0`` are in ``mean``
    and whose ``s`` are in ``spread``. A value of no spread stays at its mean.
    """
    count, a, b, aa, ab, bb = sums / model.Q
    home, phi_variance, target_variance = mean.targets - model.z0, spread.phi**2, spread.targets**2

    def best_phi(evidence: Tensor, precision: Tensor) -> Tensor:
        phi = (mean.phi + phi_variance * evidence) / (1 + phi_variance * precision)
        return torch.where(spread.phi > 0, phi.clamp(0, MOST_PHI), model.phi)

    # With the drive (1 - phi) T free, this is a linear regression, which is nearly the answer.
    share = a / count.clamp(min=torch.finfo(a.dtype).tiny)
    phi = best_phi(ab - share * b, aa - share * a)
    for _ in range(_ROUNDS):
        evidence, precision = (1 - phi) * (b - phi * a), (1 - phi) ** 2 * count
        T = (home + target_variance * evidence) / (1 + target_variance * precision)
        before, across = aa - 2 * T * a + count * T * T, ab - T * (a + b) + count * T * T
        phi = best_phi(across, before)
    errors = bb - 2 * T * b + count * T * T - 2 * phi * across + phi * phi * before
    targets = torch.where(spread.targets > 0, T + model.z0, model.targets)
    return model._replace(phi=phi, targets=targets, Q=errors.sum(0) / count.sum(0))


def cubature_states(smoothed: Posterior) -> Tensor:
    """``(B, T, n)``: one of the ``2 n`` cubature points of each frame's belief, taken in turn.

    A network fitted to these allows for the state's uncertainty, which the means alone would hide.
    """
    T, n = smoothed.means.shape[1:]
    turn = torch.arange(T, device=smoothed.means.device)
    L = torch.linalg.cholesky_ex(smoothed.covs).L
    columns = L.take_along_dim((turn // 2 % n)[None, :, None, None], -1)[..., 0]
    return smoothed.means + n**0.5 * columns * (1 - 2 * (turn % 2))[:, None]


def improve_networks(
    model: HiddenDynamics, normal: Tensor, gradient: Tensor, squares: Tensor, prior: Prior
) -> HiddenDynamics:
    """One damped step of each network, from its `normal_equations` and its `squared_errors`."""
    parameters = flatten(model)
    weights, mean, spread = (v[: gradient.numel()].view_as(gradient) for v in (parameters, *prior))
    damping = _DAMPING * squares[1].mean(1, keepdim=True)
    weights += damped_step(normal, gradient, weights, Prior(mean, spread), damping)[0]
    return unflatten(model, parameters)
