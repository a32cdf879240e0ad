"""Damped Gauss-Newton steps for a hidden dynamic model, with derivatives carried through time."""

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import Prior, flatten, kernel_arguments, linearise, step


def normal_equations(
    model: HiddenDynamics,
    frames: Frames,
    phones: Tensor,
    *,
    states: Tensor | None = None,
    weights: bool = True,
    backend: native.Backend = None,
) -> tuple[Tensor, Tensor]:
    """``J' R^-1 J (K, A, A)`` and ``J' R^-1 (y - output) (K, A)`` over each network's frames.

    The ``A`` parameters are that network's weights, unless ``weights`` is false, and then all the
    dynamics, unless ``states (B, T, n)`` stand in for the model's own trajectory.
    """
    K, own = len(model.R), model.network.first[0].numel() + model.network.second[0].numel()
    begin, end = (0 if weights else own), own + (2 * model.phi.numel() if states is None else 0)
    B, A = len(phones), end - begin
    if native.chosen(backend, frames.values, states, *model.tensors):
        slabs = min(B, torch.get_num_threads())
        normal, gradient = native.zeros(slabs, K, A, A), native.zeros(slabs, K, A)
        native.run(
            "normal_equations",
            "",
            parameters=flatten(model),
            states=None if states is None else states.contiguous(),
            begin=begin,
            normal=normal,
            gradient=gradient,
            **kernel_arguments(model, frames, phones),
        )
        lower = normal.sum(0)
        return lower + lower.tril(-1).mT, gradient.sum(0)

    z, gains = model.z0.expand(B, -1), model.phi.new_zeros(B, len(model.phi), 2, len(model.z0))
    gram = z.new_zeros(K, A + 1, A + 1)
    for t, y in enumerate(frames.padded().unbind(1)):
        z, gains = step(model, phones[:, t], z, gains) if states is None else (states[:, t], gains)
        output, _, *parts = linearise(model, phones[:, t], z, gains)
        which = model.network_of[phones[:, t]]
        rows = torch.cat([torch.cat(parts, 2)[..., begin:end], (y - output)[..., None]], 2)
        rows = (rows * model.R[which].rsqrt()[..., None]).where(~y.isnan()[..., None], 0)
        for k in which.unique():
            chosen = rows[which == k].flatten(0, 1)
            gram[k] += chosen.T @ chosen
    return gram[:, :A, :A], gram[:, :A, A]


def assemble(model: HiddenDynamics, normal: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Each network's `normal_equations` as one system, ``(N, N)`` and ``(N,)``."""
    N, shared = len(flatten(model)), 2 * model.phi.numel()
    own = normal.shape[1] - shared  # none if the weights were left out
    whole, total = normal.new_zeros(N, N), normal.new_zeros(N)
    for k in range(len(normal)):
        index = torch.cat([torch.arange(k * own, (k + 1) * own), torch.arange(N - shared, N)])
        whole[index[:, None], index] += normal[k]
        total[index] += gradient[k]
    return whole, total


def damped_step(
    normal: Tensor, gradient: Tensor, parameters: Tensor, prior: Prior, damping: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The Levenberg-Marquardt step ``(..., N)`` up the posterior, and the gain that it promises.

    In units of the prior's spreads ``S``, with ``d`` the distance from its mean (Marquardt 1963)::

        (S normal S + (1 + damping) I) move = b        b = S gradient - d
        gain = move' (b + damping move) / 2

    Fixed parameters have no spread, and do not move.
    """
    A = normal * prior.spread[..., :, None] * prior.spread[..., None, :]
    b = gradient * prior.spread - prior.distance(parameters)
    L, info = torch.linalg.cholesky_ex(A + (torch.ones_like(b) + damping).diag_embed())
    if info.any():
        raise NumericalError("training diverged: the normal equations cannot be solved")
    move = torch.cholesky_solve(b[..., None], L)[..., 0]
    return move * prior.spread, (move * (b + damping * move)).sum(-1) / 2
