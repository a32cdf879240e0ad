"""A small network that estimates how much of each frame is noise.

It hears only how each band rises above its own quiet and falls below its own loud moments. So it
knows less of speech than the mixture does, but what it knows holds for any voice and channel.
"""

import copy

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from tqdm import tqdm

from hybrid_ssm.learning.muon import Muon, keep_average
from hybrid_ssm.nn.encoders import ConvEncoder
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.mixtures import FRAMES, Mixtures

_WIDTH, _DILATIONS = 64, (1, 2, 4)
_BATCH, _RATE, _DECAY = 16, 0.02, 0.1


class NoiseNetwork(nn.Module):
    """From noisy log powers, what the noise has added to each of the ``n`` features."""

    from_bands: Tensor
    units: Tensor

    def __init__(self, observation: LogAddObservation) -> None:
        super().__init__()
        n, bands = observation.from_bands.shape
        self.encoder = ConvEncoder(4 * bands, _WIDTH, _DILATIONS, context=FRAMES)
        self.head = nn.Linear(_WIDTH, 2 * n)
        self.register_buffer("from_bands", observation.from_bands.float(), False)
        # Errors in these units add up to the distance between log spectra.
        self.register_buffer("units", 1 / observation.to_bands.norm(dim=0).float(), False)
        self.requires_grad_(False)

    def forward(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, n)``, from the log ``powers (B, T, bands)``."""
        x, T = powers.to(self.units), powers.shape[1]
        ranked = x.sort(1).values
        parts = ranked[:, : max(1, T // 6)], ranked, ranked[:, -max(1, T // 10) :]
        quiet, mean, loud = (part.mean(1, keepdim=True) for part in parts)
        heard = (x - quiet) / 2, (x - loud) / 2 + 1, (loud - quiet) / 2 - 1.5, mean - quiet - 1
        inputs = torch.cat(torch.broadcast_tensors(*heard), -1)
        inputs = pad(inputs.mT, (self.encoder.behind, self.encoder.ahead), "replicate").mT
        valid = torch.ones_like(x[..., 0], dtype=torch.bool)
        means, log_variances = self.head(self.encoder(inputs, valid=valid)).chunk(2, -1)
        variances = (log_variances.clamp(-6, 4) + 1).exp() * self.units.square()
        return (3 * means * self.units).to(powers), variances.to(powers)

    @torch.enable_grad()
    def fit(self, mixtures: Mixtures, steps: int) -> None:
        """Learn from fresh mixtures, by the beta-NLL of Seitzer and others."""
        learner = copy.deepcopy(self).requires_grad_(True)
        matrices = [p for p in learner.encoder.parameters() if p.ndim == 2]
        optimizer = Muon(learner, matrices, _RATE, _DECAY)
        for step in tqdm(range(steps), "The network", leave=False, disable=None):
            noisy, clean = (x.to(self.units) for x in mixtures.draw(_BATCH))
            means, variances = learner(noisy)
            errors = (noisy - clean) @ self.from_bands.T - means
            losses = errors.square() / variances + variances.log()
            optimizer.zero_grad()
            (losses * variances.detach().sqrt() / self.units).mean().backward()
            nn.utils.clip_grad_norm_(learner.parameters(), 1, foreach=True)
            optimizer.schedule(_RATE, step)
            optimizer.step()
            keep_average(self, learner, step + 1)
