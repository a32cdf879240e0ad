"""The hidden dynamic model of Togneri and Deng, given each frame's phone."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, Gaussian, matvec
from hybrid_ssm.inference.nonlinear.network import Layers, Network, native_pass
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.recursion import per_frame, recurse
from hybrid_ssm.nn.resonances import ResonanceObservation


class Observation(NamedTuple):
    """Networks, to whose first outputs the cepstra of the state's ``resonances`` are added."""

    network: Network
    resonances: ResonanceObservation | None
    kernel: str = "residual_network_filter"

    def __call__(self, z: Tensor, which: Tensor) -> Tensor:
        """The output ``(..., m)`` at ``z (..., n)``, with the networks ``which (...)``."""
        output = z.new_empty(*which.shape, self.network.second.shape[1])
        for k in which.unique().tolist():
            output[which == k] = self.network(z[which == k], k)
        return output if self.resonances is None else _add_first(output, self.resonances(z))

    def layers(self, z: Tensor, which: Tensor) -> Layers:
        """The output with its derivatives."""
        layers = self.network.layers(z, which)
        if self.resonances is None:
            return layers
        cepstra, jacobian = self.resonances.linearise(z)
        by_state = _add_first(layers.by_state.mT, jacobian.mT).mT
        return layers._replace(output=_add_first(layers.output, cepstra), by_state=by_state)

    def shape_arguments(self) -> dict[str, Tensor | float]:
        """What a kernel needs besides the weights."""
        none = {"rate": 1.0, "cepstra": 0}
        physics = self.resonances.kernel_arguments() if self.resonances else none
        return self.network.shape_arguments() | physics

    def kernel_arguments(self) -> dict[str, Tensor | float]:
        """All of it, for a kernel."""
        return self.network.kernel_arguments() | self.shape_arguments()


def _add_first(whole: Tensor, part: Tensor) -> Tensor:
    return whole + torch.nn.functional.pad(part, (0, whole.shape[-1] - part.shape[-1]))


class HiddenDynamics(NamedTuple):
    """With ``j`` the phone of frame ``t``, and ``r = network_of[j]``::

        z[-1] = z0
        z[t] = phi[j] z[t-1] + (1 - phi[j]) targets[j] + N(0, diag(Q))
        y[t] = resonances(z[t]) + network(z[t], r) + N(0, diag(R[r]))

    Shapes: ``phi, targets (P, n)``, ``z0, Q (n,)``, ``network_of (P,)``, ``R (K, m)``. The
    paper's model has no ``resonances``; with them, it is that of Deng, Yu and Acero (2006).
    """

    phi: Tensor
    targets: Tensor
    z0: Tensor
    Q: Tensor
    network: Network
    network_of: Tensor
    R: Tensor
    resonances: ResonanceObservation | None = None

    @property
    def h(self) -> Observation:
        """The map from the state to the observation."""
        return Observation(self.network, self.resonances)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that a result depends on."""
        return self.phi, self.targets, self.z0, self.Q, self.R, *self.network.tensors

    def trajectory(self, phones: Tensor) -> Tensor:
        """The states ``(B, T, n)`` that ``phones (B, T)`` give without noise."""
        # Steps compose into steps, so the span that each frame covers can double in every round.
        decay, z = self.phi[phones], ((1 - self.phi) * (self.targets - self.z0))[phones]
        span = 1
        while span < phones.shape[1]:
            z = torch.cat([z[:, :span], z[:, span:] + decay[:, span:] * z[:, :-span]], 1)
            decay = torch.cat([decay[:, :span], decay[:, span:] * decay[:, :-span]], 1)
            span *= 2
        return z + self.z0

    def generate(self, phones: Tensor) -> Tensor:
        """The observations ``(B, T, m)`` that ``phones (B, T)`` give without noise."""
        return self.h(self.trajectory(phones), self.network_of[phones])

    def step(self, phones: Tensor) -> Affine:
        """The dynamics into frames of the ``phones (...)``."""
        F, u = self.phi.diag_embed()[phones], ((1 - self.phi) * self.targets)[phones]
        return Affine(F, u, self.Q.diag_embed().expand_as(F))

    def observation(self, phones: Tensor, z: Tensor) -> Affine:
        """The observation of ``phones (...)``, linearised at ``z (..., n)``."""
        which = self.network_of[phones]
        layers = self.h.layers(z, which)
        offset = layers.output - matvec(layers.by_state, z)
        return Affine(layers.by_state, offset, self.R[which].diag_embed())

    def infer(
        self,
        frames: Frames,
        phones: Tensor,
        *,
        smoothed: bool,
        lag_one: bool = False,
        backend: native.Backend = None,
    ) -> Posterior:
        """The extended Kalman filter or smoother, given ``phones (B, T)``."""
        F, u, Q = self.step(phones)
        prior = Gaussian(matvec(F[:, 0], self.z0) + u[:, 0], Q[:, 0])
        if native.chosen(backend, frames.values, *self.tensors):
            which = self.network_of[phones]
            R = self.R.diag_embed()
            R = R[which] if len(R) > 1 else R.expand(*phones.shape, -1, -1)
            p = {"F": F, "u": u, "Q": Q, "R": R, "m0": prior.mean, "P0": prior.cov}
            return native_pass(frames, self.h, p, which, smoothed=smoothed, lag_one=lag_one)
        steps = per_frame(F, u, Q)
        return recurse(
            frames,
            prior,
            lambda t, _: steps[t],
            lambda t, state: self.observation(phones[:, t], state.mean),
            smoothed=smoothed,
            lag_one=lag_one,
        )
