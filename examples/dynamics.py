"""Learn unknown dynamics with a network, from noisy measurements of one of two states.

The data come from a Van der Pol oscillator, of which the model knows nothing. Its ``f`` is plain
torch code. The loss is the extended Kalman filter's likelihood, which the compiled core computes
with its gradient.

Run this file, or:

    hybrid-ssm train --system dynamics.Learned --datamodule dynamics.Swings --trainer.max_epochs 20
"""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm.training import GradientSystem

STEP, NOISE = 0.15, 0.2
EYE = torch.eye(2)


class Learned(GradientSystem):
    """A position, and a speed whose change is learned, as are both noises.

    Args:
        width: the network's hidden units.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(learning_rate=0.03)
        self.force = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
        self.log_variances = nn.Parameter(torch.full((3,), -2.0))

    def f(self, x: Tensor) -> Tensor:
        speed = x[:, 1:] + STEP * self.force(x)
        return torch.cat([x[:, :1] + STEP * speed, speed], 1)

    def model(self) -> hs.NonlinearGaussian:
        Q, R = (part.diag() for part in self.log_variances.exp().split(2))
        return hs.NonlinearGaussian(self.f, Q, EYE[:1], R, m0=[0, 0], P0=2 * EYE)

    def loss(self, y: Tensor) -> Tensor:
        return -hs.extended_filter(self.model(), y).log_likelihood.mean() / y.shape[1]


def van_der_pol(x: Tensor) -> Tensor:
    position, speed = x.unbind(1)
    speed = speed + STEP * ((1 - position**2) * speed - position)
    return torch.stack([position + STEP * speed, speed], 1)


class Swings(lightning.LightningDataModule):
    """Simulated runs of 100 frames."""

    def setup(self, stage: str) -> None:
        truth = hs.NonlinearGaussian(van_der_pol, 1e-4 * EYE, EYE[:1], NOISE**2, [0, 0], EYE)
        draw = hs.sample(truth, 100, 160, generator=torch.Generator().manual_seed(0))
        self.states, self.y = draw.states, draw.observations

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.y[:128], batch_size=8, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.y[128:], batch_size=32)


if __name__ == "__main__":
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=20, log_every_n_steps=1)
    trainer.fit(system := Learned(), swings := Swings())
    with torch.no_grad():
        ahead = hs.forecast(system.model(), swings.y[128:, :70], steps=30)
    future = swings.states[128:, 70:, :1]
    error = (ahead.observation_means - future).square().mean().sqrt()
    print(f"RMSE {error:.3f} over the next 30 frames, of a swing of {future.std():.3f}")
