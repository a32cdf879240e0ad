"""Extended Kalman filters whose state is a hidden dynamic model's parameters.

The covariance is block-diagonal, ``(G, w, w)``. ``layout (G, w)`` says which parameters each
block holds, and ends in -1 where a block is narrower than the widest. The full filter has one.
"""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import cholesky, eye_like, matvec, symmetrize
from hybrid_ssm.tasks.hdm import jacobian
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import Prior

# How the hidden state enters: estimated with the parameters (EKFZ), or computed from them (EKFP)
# with its derivatives carried through time, or taken from the last step alone.
Form = Literal["joint", "carried", "static"]

_FAILURE = "the parameters or their covariance broke down"


def group(model: HiddenDynamics, free: Tensor, decoupled: bool) -> Tensor:
    """``layout`` for the ``free (N,)`` parameters: one block, or one for each unit and phone."""
    indices = free.nonzero()[:, 0]
    if not decoupled:
        return indices[None]
    (K, J, _), m, P = model.network.first.shape, model.R.shape[1], len(model.phi)
    hidden, outputs, phones = torch.arange(K * (J + m) + P).to(model.R).split([K * J, K * m, P])
    units = hidden.view(K, J, 1), outputs.view(K, m, 1), phones[:, None], phones[:, None]
    labels = jacobian.arrange(model, *units)[indices]
    blocks = [indices[labels == label] for label in labels.unique()]
    return pad_sequence(blocks, batch_first=True, padding_value=-1)


def update_belief(
    model: HiddenDynamics,
    covariance: Tensor,
    layout: Tensor,
    frames: Frames,
    phones: Tensor,
    form: Form,
    backend: native.Backend = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Filter through the sequences one after another.

    Returns the parameters ``(N,)``, their covariance, and the innovations ``(B, T, m)``.
    """
    parameters, covariance = jacobian.flatten(model), covariance.contiguous().clone()
    innovations = torch.zeros_like(frames.values, dtype=torch.float64)
    if native.chosen(backend, frames.values, covariance, *model.tensors):
        native.run(
            "parameter_ekf",
            _FAILURE,
            parameters=parameters,
            covariance=covariance,
            layout=layout,
            innovations=innovations,
            Q=model.Q if form == "joint" else None,
            carried=form == "carried",
            most_phi=jacobian.MOST_PHI,
            **jacobian.kernel_arguments(model, frames, phones),
        )
        return parameters, covariance, innovations

    n, used = len(model.z0), layout >= 0
    lead = n if form == "joint" else 0  # the state's rows, which come first
    limits = Prior(parameters, torch.zeros_like(parameters).index_fill(0, layout[used], 1))
    for b, length in enumerate(frames.lengths.tolist()):
        P = torch.nn.functional.pad(covariance, (lead, 0, lead, 0))
        z, gains = model.z0[None], parameters.new_zeros(1, len(model.phi), 2, n)
        for t in range(length):
            phone, y = phones[b, t : t + 1], frames.values[b, t]
            z, gains = jacobian.step(model, phone, z, gains * (form == "carried"))
            if lead:
                P = _predict(model, P, layout, phone, gains)
            output, H = _observe(model, layout, phone, z, gains, joint=bool(lead))
            innovations[b, t] = y - output
            R = model.R[model.network_of[phone[0]]]
            change, P = _kalman_update(P, H, innovations[b, t], R)
            if not change.isfinite().all():
                raise NumericalError(f"sequence {b}, frame {t}: {_FAILURE}")
            z = z + change[:, :n] if lead else z
            parameters = parameters.index_add(0, layout[used], change[:, lead:][used])
            parameters = limits.confine(model, parameters)
            model = jacobian.unflatten(model, parameters)
        covariance = P[:, lead:, lead:]
    return parameters, covariance, innovations


def forget(
    parameters: Tensor, covariance: Tensor, layout: Tensor, prior: Prior, memory: float
) -> tuple[Tensor, Tensor]:
    """The belief with the share ``memory`` of the data's information, and all of the prior's.

    That is the normalised product of the belief to the power ``memory`` and the prior to the rest.
    In units of the prior's spreads, with ``d`` the mean's distance from the prior's::

        C_new^-1 = memory C^-1 + (1 - memory) I        d_new = d - (1 - memory) C_new d
    """
    used = layout >= 0
    spread = prior.spread[layout].where(used, 0)
    scale = spread[:, :, None] * spread[:, None, :]
    C = torch.where(scale > 0, covariance / scale, 0)
    widened = symmetrize(torch.linalg.solve(memory * eye_like(C) + (1 - memory) * C, C))
    shift = -(1 - memory) * matvec(widened, prior.distance(parameters)[layout]) * spread
    return parameters.index_add(0, layout[used], shift[used]), widened * scale


def _predict(
    model: HiddenDynamics, P: Tensor, layout: Tensor, phone: Tensor, gains: Tensor
) -> Tensor:
    """``F P F' + Q`` for the joint filter, whose ``F`` differs from ``I`` in the state's rows."""
    n = len(model.z0)
    by_dynamics = (eye_like(model.z0)[:, None, None] * gains).flatten(1)
    weights = model.network.first.numel() + model.network.second.numel()
    by_parameters = torch.nn.functional.pad(by_dynamics, (weights, 0))[:, layout[0]]
    F = torch.cat([model.phi[phone[0]].diag_embed(), by_parameters], 1)
    P = torch.cat([F @ P, P[:, n:]], 1)
    P = torch.cat([P @ F.T, P[:, :, n:]], 2)
    P[0, :n, :n] += model.Q.diag_embed()
    return P


def _observe(
    model: HiddenDynamics, layout: Tensor, phone: Tensor, z: Tensor, gains: Tensor, joint: bool
) -> tuple[Tensor, Tensor]:
    """The output ``(m,)``, and its derivatives ``(G, m, w)`` in each block."""
    parts = jacobian.linearise(model, phone, z, gains * (not joint))
    output, by_state, by_own, by_dynamics = (part[0] for part in parts)
    by_weights = by_own.new_zeros(len(by_own), len(model.R), by_own.shape[1])
    by_weights[:, model.network_of[phone[0]]] = by_own
    H = torch.cat([by_weights.flatten(1), by_dynamics], 1)[:, layout] * (layout >= 0)
    H = H.transpose(0, 1)
    return output, torch.cat([by_state[None], H], 2) if joint else H


def _kalman_update(P: Tensor, H: Tensor, innovation: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """The change ``(G, w)`` in the means, and the new ``P``. The blocks share one innovation.

    The decoupled EKF of Puskorius and Feldkamp (1991), which with one block is the usual one::

        L L' = R + sum_g H_g P_g H_g'        W_g = L^-1 H_g P_g
        change_g = W_g' L^-1 innovation      P_g <- P_g - W_g' W_g
    """
    seen = ~innovation.isnan()
    H = H * seen[:, None]
    HP = H @ P
    L, singular = cholesky((HP @ H.mT).sum(0) + R.diag_embed())
    W = torch.linalg.solve_triangular(L, HP, upper=False)
    white = torch.linalg.solve_triangular(L, innovation.where(seen, 0)[:, None], upper=False)
    return (W.mT @ white)[..., 0].masked_fill(singular, torch.nan), symmetrize(P - W.mT @ W)
