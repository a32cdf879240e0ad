"""A model of one's own, learned by EM: a level that wanders, seen through noise.

    x[t] = x[t-1] + N(0, Q)        y[t] = x[t] + N(0, R)

Run this file, or:

    hybrid-ssm train --system level.Level --datamodule level.Runs --trainer.max_epochs 30
"""

import lightning
import torch
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm.training import EMSystem


def local_level(Q: torch.Tensor, R: torch.Tensor) -> hs.LinearGaussian:
    one = torch.ones_like(Q)
    return hs.LinearGaussian(F=one, Q=Q, H=one, R=R, m0=0 * one[0], P0=100 * one)


class Level(EMSystem):
    """Learns both variances.

    Args:
        start: the first guess of each.
    """

    exact = True  # the likelihood cannot fall, so warn if it does

    def __init__(self, start: float = 5.0) -> None:
        super().__init__()
        self.register_buffer("Q", start * torch.eye(1, dtype=torch.float64))
        self.register_buffer("R", start * torch.eye(1, dtype=torch.float64))

    def expect(self, y: torch.Tensor) -> dict[str, torch.Tensor]:
        """Sums over a batch ``(B, T, 1)``. The base adds them up over batches and processes."""
        post = hs.kalman_smoother(local_level(self.Q, self.R), y, lag_one=True)
        x, P, lag_one = post.means, post.variances, post.cross_covs[..., 0]
        # E (x[t] - x[t-1])^2 and E (y[t] - x[t])^2 (Shumway and Stoffer 1982)
        moves = x.diff(dim=1).square() + P[:, 1:] + P[:, :-1] - 2 * lag_one[:, 1:]
        errors = (y - x).square() + P
        return {
            "log_likelihood": post.log_likelihood.sum(),
            "frames": torch.tensor(errors.numel()),
            "steps": torch.tensor(moves.numel()),
            "moves": moves.sum(),
            "errors": errors.sum(),
        }

    def maximise(self, statistics: dict[str, torch.Tensor]) -> dict[str, float]:
        """What it returns goes to TensorBoard."""
        self.Q.copy_(statistics["moves"] / statistics["steps"])
        self.R.copy_(statistics["errors"] / statistics["frames"])
        return {"Q": float(self.Q), "R": float(self.R)}


class Runs(lightning.LightningDataModule):
    """Simulated runs of 200 frames, with Q = 0.25 and R = 1."""

    def setup(self, stage: str) -> None:
        generator = torch.Generator().manual_seed(0)
        steps, noise = torch.randn(2, 40, 200, 1, dtype=torch.float64, generator=generator)
        self.y = 0.5 * steps.cumsum(1) + noise

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.y[:32], batch_size=16)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.y[32:], batch_size=16)


if __name__ == "__main__":
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=30, log_every_n_steps=1)
    trainer.fit(Level(), Runs())
    level = hs.load(trainer.checkpoint_callback.best_model_path, system=Level)
    print(f"Q = {float(level.Q):.3f} (0.25), R = {float(level.R):.3f} (1)")
