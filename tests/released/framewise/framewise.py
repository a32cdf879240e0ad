import torch

from hybrid_ssm.learning import regression
from hybrid_ssm.nn.bank import AffineBank
from hybrid_ssm.tasks.inversion import Inverter
from hybrid_ssm.training import EMSystem


class Framewise(Inverter, EMSystem):
    """Positions as a linear function of one frame's features.

    Args:
        floor: the least variance of the error, as a share of the data's.
    """

    name = "framewise"

    def __init__(self, floor: float = 1e-5) -> None:
        super().__init__()
        self.floor = floor

    def build(self, description):
        super().build(description)
        self.map = AffineBank(1, len(self.channels), self.front_end.size)

    def expect(self, batch):
        y, x = self.feature_scale(batch["features"]), self.position_scale(batch["positions"])
        valid = torch.arange(x.shape[1]) < batch["lengths"][:, None]
        z = torch.cat([y, x], 2)[valid & x.isfinite().all(2)]
        return {
            "moments": regression.moments(z),
            "log_likelihood": regression.log_densities(self.map(), z).sum(),
            "frames": torch.tensor(len(z)),
        }

    def maximise(self, statistics):
        self.map.assign(regression.fit(statistics["moments"], self.front_end.size, self.floor))

    def estimate(self, batch):
        (matrix,), (offset,), (noise,) = self.map()
        means = self.feature_scale(batch["features"]) @ matrix.T + offset
        return means, noise.diagonal().expand_as(means)
