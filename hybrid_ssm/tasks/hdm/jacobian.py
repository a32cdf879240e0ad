"""A hidden dynamic model's parameters as one vector, and its output's derivatives in them.

The vector holds each network's first and second layer, then each phone's ``phi`` and target.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics

MOST_PHI = 1 - 1e-4  # at 1, a target would have no effect and could never be learned


def flatten(model: HiddenDynamics) -> Tensor:
    """The parameters ``(N,)``."""
    return arrange(model, model.network.first, model.network.second, model.phi, model.targets)


def arrange(model: HiddenDynamics, *parts: Tensor | float) -> Tensor:
    """``(N,)`` from values that broadcast to the first layers, the second, phi and the targets."""
    shaped = model.network.first, model.network.second, model.phi, model.targets
    first, second, phi, targets = (
        (torch.zeros_like(like) + part).flatten(1) for like, part in zip(shaped, parts, strict=True)
    )
    return torch.cat([torch.cat(pair, 1).flatten() for pair in ((first, second), (phi, targets))])


def unflatten(model: HiddenDynamics, parameters: Tensor) -> HiddenDynamics:
    """The model with these parameters ``(N,)``."""
    first, second = model.network.first, model.network.second
    weights, dynamics = parameters.split([first.numel() + second.numel(), 2 * model.phi.numel()])
    layers = weights.view(len(first), -1).split([first[0].numel(), second[0].numel()], 1)
    network = model.network._replace(
        first=layers[0].reshape(first.shape), second=layers[1].reshape(second.shape)
    )
    phi, targets = dynamics.view(len(model.phi), 2, -1).unbind(1)
    return model._replace(phi=phi, targets=targets, network=network)


class Prior(NamedTuple):
    """Independent Gaussians: ``mean (N,)``, and ``spread (N,)``, which is 0 for a fixed value."""

    mean: Tensor
    spread: Tensor

    def distance(self, parameters: Tensor) -> Tensor:
        """``(N,)``: how many spreads each parameter lies from its mean."""
        return torch.where(self.spread > 0, (parameters - self.mean) / self.spread, 0)

    def confine(self, model: HiddenDynamics, parameters: Tensor) -> Tensor:
        """The parameters, with every free ``phi`` brought inside its range."""
        bounded = (arrange(model, 0, 0, 1, 0) * self.spread) > 0
        return torch.where(bounded, parameters.clamp(0, MOST_PHI), parameters)


def step(model: HiddenDynamics, phones: Tensor, z: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Step ``z (B, n)`` into frames of ``phones (B,)``, and its derivatives with it.

    ``gains (B, P, 2, n)`` are those of each axis in each phone's ``phi`` and target for that axis.
    With ``j`` the frame's phone, differentiating the state equation gives::

        dz[t]/dphi[k] = phi[j] dz[t-1]/dphi[k] + (z[t-1] - T[j]) [k = j]
        dz[t]/dT[k]   = phi[j] dz[t-1]/dT[k]   + (1 - phi[j]) [k = j]
    """
    phi, target = model.phi[phones], model.targets[phones]
    gains = gains * phi[:, None, None]
    gains[torch.arange(len(z)), phones] += torch.stack([z - target, 1 - phi], 1)
    return target + phi * (z - target), gains


def linearise(
    model: HiddenDynamics, phones: Tensor, z: Tensor, gains: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The output ``(B, m)`` at ``z (B, n)``, and its derivatives.

    They are in the state ``(B, m, n)``, in the weights of the frame's own network ``(B, m, W)``,
    and in all the dynamics ``(B, m, 2 P n)``.
    """
    layers = model.h.layers(z, model.network_of[phones])
    by_first = layers.by_hidden[..., None] * layers.inputs[:, None, None]
    by_second = torch.eye(model.R.shape[1]).to(z)[..., None] * layers.hidden[:, None, None]
    by_weights = torch.cat([by_first.flatten(2), by_second.flatten(2)], 2)
    by_dynamics = layers.by_state[:, :, None, None] * gains[:, None]
    return layers.output, layers.by_state, by_weights, by_dynamics.flatten(2)


def kernel_arguments(
    model: HiddenDynamics, frames: Frames, phones: Tensor
) -> dict[str, Tensor | float]:
    """What the kernels built on these derivatives take, apart from the parameters."""
    return {
        "y": frames.values.double(),
        "lengths": frames.lengths,
        "phones": phones,
        "z0": model.z0.contiguous(),
        "R": model.R,
        "network_of": model.network_of,
        **model.h.shape_arguments(),
    }


def squared_errors(model: HiddenDynamics, frames: Frames, phones: Tensor, errors: Tensor) -> Tensor:
    """``(2, K, m)``: sums of squared ``errors (B, T, m)`` by network and channel, and counts."""
    seen = frames.valid[..., None] & ~frames.values.isnan()
    of_network = torch.nn.functional.one_hot(model.network_of[phones].flatten(), len(model.R))
    both = torch.stack([errors.where(seen, 0).square(), seen.to(errors.dtype)])
    return of_network.T.to(errors.dtype) @ both.flatten(1, 2)
