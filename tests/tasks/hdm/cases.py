"""Small random hidden dynamic models, and their equations written out frame by frame."""

import torch

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.nn.network import Network
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics


def random_case(seed=0, n=2, m=3, hidden=3, phones=3, networks=2, lengths=(7, 4, 1), gaps=True):
    """A model, its noisy observations with some channels missing, and their phones."""
    torch.manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, dtype=torch.float64)

    J = hidden or n
    network = Network(normal(networks, J, n + 1), normal(networks, m, J + 1), normal(n), not hidden)
    model = HiddenDynamics(
        phi=0.2 + 0.6 * normal(phones, n).sigmoid(),
        targets=normal(phones, n),
        z0=normal(n),
        Q=0.1 * normal(n).exp(),
        network=network,
        network_of=torch.arange(phones) % networks,
        R=0.2 * normal(networks, m).exp(),
    )
    said = torch.randint(phones, (len(lengths), max(lengths)))
    y = torch.stack([generate(model, row) for row in said]) + 0.3 * normal(*said.shape, m)
    if gaps:
        y[torch.rand(y.shape) < 0.15] = torch.nan
    return model, Frames.read(y, lengths), said


def step(model, phone, z):
    return model.phi[phone] * z + (1 - model.phi[phone]) * model.targets[phone]


def observe(model, phone, z):
    first, second = (layer[model.network_of[phone]] for layer in model.network[:2])
    sums = first[:, :-1] @ (z - model.network.centre) + first[:, -1]
    hidden = sums if model.network.linear else 1.72 * torch.tanh(2 / 3 * sums)
    return second[:, :-1] @ hidden + second[:, -1]


def generate(model, phones):
    z, outputs = model.z0, []
    for phone in phones:
        z = step(model, phone, z)
        outputs.append(observe(model, phone, z))
    return torch.stack(outputs)
