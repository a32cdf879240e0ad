"""A network trained by the extended Kalman filter: where is the hand of an arm with four joints?

There is no learning rate, and the targets stay in millimetres. Run this file, or:

    hybrid-ssm train --system arm.Arm --datamodule arm.Poses --trainer.max_epochs 3
"""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import hybrid_ssm as hs
from hybrid_ssm.training import EKFSystem


class Arm(EKFSystem):
    """From the joints' angles to the hand's position.

    Args:
        hidden: the units in each of the two hidden layers.
    """

    def __init__(self, hidden: int = 16) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(4, hidden),
            nn.Tanh(),
            nn.Linear(hidden, hidden),
            nn.Tanh(),
            nn.Linear(hidden, 2),
        )

    def outputs(self, batch: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        angles, hand = batch
        return self.network(angles), hand


class Poses(lightning.LightningDataModule):
    """Simulated poses of four links of 200 mm, with the hand measured to 5 mm."""

    def setup(self, stage: str) -> None:
        generator = torch.Generator().manual_seed(0)
        angles = 2 * torch.rand(2000, 4, generator=generator) - 1
        headings = angles.cumsum(1)
        hand = 200 * torch.stack([headings.cos().sum(1), headings.sin().sum(1)], 1)
        self.poses = angles, hand + 5 * torch.randn(2000, 2, generator=generator)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(TensorDataset(*(x[:1500] for x in self.poses)), 16, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(TensorDataset(*(x[1500:] for x in self.poses)), 500)


if __name__ == "__main__":
    trainer, data = lightning.Trainer(accelerator="cpu", max_epochs=3), Poses()
    trainer.fit(Arm(), data)
    arm = hs.load(trainer.checkpoint_callback.best_model_path, system=Arm)
    angles, hand = next(iter(data.val_dataloader()))
    mean, variance = arm.ekf.predict(angles, arm.network)
    error = (mean - hand).square().mean().sqrt()
    held = ((mean - hand).abs() < 1.645 * variance.sqrt()).float().mean()
    print(f"RMSE {error:.1f} mm (noise: 5); the 90% intervals hold {100 * held:.1f}%")
