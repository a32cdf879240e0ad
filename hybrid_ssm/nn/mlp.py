"""The neural map from a hidden state to an observation."""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.arguments import as_tensor
from hybrid_ssm.inference.checks import refuse
from hybrid_ssm.inference.gaussian import occurs
from hybrid_ssm.inference.nonlinear.model import as_inputs
from hybrid_ssm.nn.network import Network
from hybrid_ssm.settings import require


class MLPObservation(nn.Module):
    """``y = w2 g(w1 (x - centre) + b1) + b2``, with ``g(a) = 1.72 tanh(2 a / 3)``.

    Args:
        inputs: the size ``n`` of the state.
        outputs: the size ``m`` of the observation.
        hidden: the number ``J`` of hidden units; 0 makes the map linear, with ``J = n``.
        networks: the number ``K`` of networks, such as one for each manner of articulation.

    Attributes:
        w1, b1, w2, b2: ``(K, J, n)``, ``(K, J)``, ``(K, m, J)``, ``(K, m)``, in float64. They
            start at random, for inputs of about unit size.
        centre: ``(n,)``, a buffer that starts at zero.
    """

    centre: Tensor

    def __init__(self, inputs: int, outputs: int, hidden: int = 8, networks: int = 1) -> None:
        super().__init__()
        for name, size in {"inputs": inputs, "outputs": outputs, "networks": networks}.items():
            require(size >= 1, name, "1 or more", size)
        require(hidden >= 0, "hidden", "0 or more", hidden)
        self.linear, units = hidden == 0, hidden or inputs

        def draw(spread: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(spread * torch.randn(networks, *shape, dtype=torch.float64))

        self.w1, self.b1 = draw(inputs**-0.5, units, inputs), draw(0.3, units)
        self.w2, self.b2 = draw(units**-0.5, outputs, units), draw(0.3, outputs)
        self.register_buffer("centre", torch.zeros(inputs, dtype=torch.float64))

    def forward(self, x: Tensor, which: Tensor | int = 0) -> Tensor:
        """The observation ``(..., m)`` for ``x (..., n)``, by the networks ``which (...)``."""
        return self.network(x.dtype)(x, self._checked(which))

    def linearise(self, x: Tensor, which: Tensor | int = 0) -> tuple[Tensor, Tensor]:
        """The result of `forward`, and its derivative ``(..., m, n)`` in ``x``."""
        layers = self.network(x.dtype).layers(x, self._checked(which))
        return layers.output, layers.by_state

    def network(self, dtype: torch.dtype = torch.float64) -> Network:
        """The weights as plain tensors."""
        first = torch.cat([self.w1, self.b1[..., None]], -1)
        second = torch.cat([self.w2, self.b2[..., None]], -1)
        return Network(first.to(dtype), second.to(dtype), self.centre.to(dtype), self.linear)

    @torch.no_grad()
    def assign(self, network: Network) -> None:
        """Take the weights of a `network`."""
        first, second, centre = map(as_tensor, network._fields, network.tensors)
        self.w1.copy_(first[..., :-1])
        self.b1.copy_(first[..., -1])
        self.w2.copy_(second[..., :-1])
        self.b2.copy_(second[..., -1])
        self.centre.copy_(centre)

    def _checked(self, which: Tensor | int) -> Tensor | int:
        if type(which) is int and 0 <= which < len(self.w1):
            return which
        indices = as_inputs("the choice of network", which)
        expected = f"whole numbers from 0 to {len(self.w1) - 1}"
        if occurs(bad := (indices < 0) | (indices >= len(self.w1)) | indices.is_floating_point()):
            refuse("the choice of network", expected, str(indices[bad][0].item()), bad)
        return indices.long()
