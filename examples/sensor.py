"""EM through a neural observation: a damped spring, seen by two sensors whose curves are unknown.

    x[t] = F x[t-1] + N(0, Q)        y[t] = network(x[t]) + N(0, R)

`hs.fit_nonlinear` does this in one call. As a system it gets batches, validation, checkpoints and
several processes. Run this file, or:

    hybrid-ssm train --system sensor.Sensors --datamodule sensor.Readings --trainer.max_epochs 25
"""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm.training import EMSystem


def spring(sensors, R: torch.Tensor) -> hs.NonlinearGaussian:
    """The state is a position and a velocity, whose physics is known."""
    F, eye = [[0.95, 0.2], [-0.2, 0.95]], torch.eye(2)
    return hs.NonlinearGaussian(F, 0.05 * eye, sensors, R, m0=[0, 0], P0=eye)


class Sensors(EMSystem):
    """Learns the sensors' curves and their noise.

    Args:
        hidden: the network's hidden units.
    """

    def __init__(self, hidden: int = 8) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 2))
        self.register_buffer("R", torch.eye(2, dtype=torch.float64))

    def expect(self, y: torch.Tensor) -> dict[str, torch.Tensor]:
        return hs.expect_nonlinear(spring(self.network, self.R), y)

    def maximise(self, statistics: dict[str, torch.Tensor]) -> dict[str, float]:
        """The network changes in place. Of the other parameters, only the noise is kept."""
        model = hs.maximise_nonlinear(spring(self.network, self.R), statistics, diagonal=["R"])
        self.R.copy_(model.R)
        return {"noise": float(self.R.diag().mean().sqrt())}


class Readings(lightning.LightningDataModule):
    """Simulated runs of 30 frames. One sensor saturates, the other bends, and the noise is 0.2."""

    def setup(self, stage: str) -> None:
        def curves(x: torch.Tensor) -> torch.Tensor:
            return torch.stack([2 * x[:, 0].tanh(), x[:, 1] + 0.2 * x[:, 1] ** 2], 1)

        self.truth, generator = (
            spring(curves, 0.04 * torch.eye(2)),
            torch.Generator().manual_seed(0),
        )
        self.y = hs.sample(self.truth, 30, 60, generator=generator).observations

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.y[:40], batch_size=40)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.y[40:], batch_size=20)


if __name__ == "__main__":
    lightning.seed_everything(0)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=25, log_every_n_steps=1)
    trainer.fit(sensors := Sensors(), data := Readings())
    learned, true = (
        hs.unscented_filter(model, data.y[40:]).log_likelihood.detach().mean() / 30
        for model in (spring(sensors.network, sensors.R), data.truth)
    )
    print(f"Log-likelihood of a new frame: {learned:.3f}; under the true curves, {true:.3f}")
