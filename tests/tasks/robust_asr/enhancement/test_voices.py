import numpy as np
import torch

from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.voices import perturb


def test_a_peak_moves_either_way_by_two_bands_at_most():
    matrices = STANDARD.from_log_power(), STANDARD.bins()
    observation = LogAddObservation(*map(torch.from_numpy, matrices))
    power = 30 * torch.exp(-(((torch.arange(24.0).double() - 12) / 3) ** 2))
    x, rng = power[None] @ observation.from_bands.T, np.random.default_rng(0)
    copies = torch.cat([perturb(x, observation, rng) for _ in range(40)])
    assert set((copies @ observation.to_bands.T).argmax(1).tolist()) == {10, 11, 12, 13, 14}
