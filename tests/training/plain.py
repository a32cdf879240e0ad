"""A system on a plain DataLoader, whose seven values do not divide between two processes."""

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from hybrid_ssm.training import EMSystem


class Mean(EMSystem):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros((), dtype=torch.float64))

    def expect(self, y):
        return {"log_likelihood": -(y - self.mean).square().sum(), "frames": len(y), "y": y.sum()}

    def maximise(self, statistics):
        self.mean.copy_(statistics["y"] / statistics["frames"])


class Seven(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(torch.arange(7.0, dtype=torch.float64), 3)

    val_dataloader = test_dataloader = train_dataloader
