"""A network and a Kalman smoother, trained together: follow a swinging bead on a poor camera.

The network reads a position from each picture, and says how far to trust it. The smoother, whose
dynamics are learned too, carries the bead through the frames in which it is hidden.

Run this file, or:

    hybrid-ssm train --system camera.Tracker --datamodule camera.Films --trainer.max_epochs 30
"""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import hybrid_ssm as hs
from hybrid_ssm.training import GradientSystem

PIXELS = 24


class Tracker(GradientSystem):
    """The state is the position, and one more number whose use is learned.

    Args:
        width: the network's hidden units.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(learning_rate=0.02)
        self.encoder = nn.Sequential(nn.Linear(PIXELS, width), nn.GELU(), nn.Linear(width, 2))
        self.F = nn.Parameter(torch.tensor([[0.9, 0.1], [0.0, 0.9]]))
        self.log_noise = nn.Parameter(torch.full((2,), -3.0))

    def forward(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """The position's means and variances ``(B, T)``, from ``(B, T, PIXELS)``."""
        y, log_variance = self.encoder(pictures).split(1, -1)
        Q, R = self.log_noise.exp().diag(), log_variance.exp()[..., None]  # an R for each frame
        eye = torch.eye(2, device=y.device)
        post = hs.kalman_smoother(hs.LinearGaussian(self.F, Q, eye[:1], R, 0 * eye[0], eye), y)
        return post.means[..., 0], post.variances[..., 0]

    def loss(self, batch: list[Tensor]) -> Tensor:
        pictures, positions = batch
        means, variances = self(pictures)
        return nn.functional.gaussian_nll_loss(means, positions, variances)


class Films(lightning.LightningDataModule):
    """Simulated films of 40 frames. The bead is hidden in four frames of ten."""

    def setup(self, stage: str) -> None:
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            phase = (0.3 + 0.03 * torch.randn(200, 40)).cumsum(1) + 6.3 * torch.rand(200, 1)
            positions = (0.4 + 0.5 * torch.rand(200, 1)) * phase.sin()
            bead = (-(((torch.linspace(-1, 1, PIXELS) - positions[..., None]) / 0.15) ** 2)).exp()
            pictures = bead * (torch.rand(200, 40, 1) > 0.4) + 0.3 * torch.randn_like(bead)
        self.train_set = TensorDataset(pictures[:160], positions[:160])
        self.val_set = TensorDataset(pictures[160:], positions[160:])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train_set, batch_size=32, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.val_set, batch_size=40)


if __name__ == "__main__":
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=30, log_every_n_steps=1)
    trainer.fit(Tracker(), films := Films())
    tracker = hs.load(trainer.checkpoint_callback.best_model_path, system=Tracker)
    pictures, positions = films.val_set.tensors
    with torch.no_grad():
        errors = tracker(pictures)[0] - positions
    print(f"RMSE {errors.square().mean().sqrt():.3f}, of a swing of {positions.std():.3f}")
