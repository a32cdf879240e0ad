"""The hidden dynamic model of Togneri and Deng, given each frame's phone."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine, matvec
from hybrid_ssm.inference.nonlinear.extended import extended_filter, extended_smoother
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.nn.network import Layers, Network
from hybrid_ssm.nn.resonances import ResonanceObservation


class Observation(NamedTuple):
    """Networks, to whose first outputs the cepstra of the state's ``resonances`` are added."""

    network: Network
    resonances: ResonanceObservation | None

    def __call__(self, z: Tensor, which: Tensor) -> Tensor:
        """The output ``(..., m)`` at ``z (..., n)``, with the networks ``which (...)``."""
        output = z.new_empty(*which.shape, self.network.second.shape[1])
        for k in which.unique().tolist():
            output[which == k] = self.network(z[which == k], k)
        return self._with_resonances(output, z)

    def of_rows(self, z: Tensor, which: Tensor) -> Tensor:
        """The same as a filter's ``h``: each row has its own weights, so nothing branches."""
        return self._with_resonances(self.network(z, which), z)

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
        rate, cepstra = (
            (self.resonances.rate, self.resonances.cepstra) if self.resonances else (1, 0)
        )
        return self.network.shape_arguments() | {"rate": rate, "cepstra": cepstra}

    def kernel_arguments(self) -> dict[str, Tensor | float]:
        """All of it, for a kernel."""
        first, second = self.network.first.contiguous(), self.network.second.contiguous()
        return self.shape_arguments() | {"first": first, "second": second}

    def _with_resonances(self, output: Tensor, z: Tensor) -> Tensor:
        return output if self.resonances is None else _add_first(output, self.resonances(z))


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
        model = self.along(phones)
        if smoothed:
            return extended_smoother(model, frames, lag_one=lag_one, backend=backend)
        return extended_filter(model, frames, backend=backend)

    def along(self, phones: Tensor) -> NonlinearGaussian:
        """The model of frames whose ``phones (B, T)`` are known."""
        (F, u, _), Q = self.step(phones), self.Q.diag_embed()
        m0, which = matvec(F[:, 0], self.z0) + u[:, 0], self.network_of[phones]
        R = self.R[0].diag_embed() if len(self.R) == 1 else lambda _, k: self.R[k]
        return NonlinearGaussian(F, Q, self.h.of_rows, R, m0, Q, u, h_inputs=which)
