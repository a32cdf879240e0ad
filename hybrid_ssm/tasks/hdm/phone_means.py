"""A Gaussian for each phone: the baseline of a hidden dynamic model, and its first aligner."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.markov.graphs import align
from hybrid_ssm.tasks.hdm.survivors import least_frames

_ROUNDS = 10


class PhoneMeans(nn.Module):
    """``means (P, m)``, and the ``variances (m,)`` that all phones share."""

    means: Tensor
    variances: Tensor

    def __init__(self, phones: int, channels: int) -> None:
        super().__init__()
        self.register_buffer("means", torch.zeros(phones, channels, dtype=torch.float64))
        self.register_buffer("variances", torch.ones(channels, dtype=torch.float64))

    def fit(
        self, features: list[Tensor], phones: list[Tensor], transcriptions: list[Sequence[int]]
    ) -> None:
        """Learn from utterances ``(T, m)``. Those whose ``phones (T,)`` are negative get aligned.

        They start in equal parts, and Viterbi training moves the boundaries.
        """
        loose = [index for index, each in enumerate(phones) if each[0] < 0]
        phones, y = list(phones), torch.cat(features)
        for index in loose:
            said, length = phones[index].new_tensor(transcriptions[index]), len(phones[index])
            phones[index] = said[torch.arange(length) * len(said) // length]
        self._estimate(y, torch.cat(phones))
        for _ in range(_ROUNDS if loose else 0):
            for index in loose:
                phones[index] = self.align(features[index], transcriptions[index])
            self._estimate(y, torch.cat(phones))

    def align(self, y: Tensor, transcription: Sequence[int]) -> Tensor:
        """The phones ``(T,)`` of the frames ``y (T, m)``."""
        said = torch.tensor(transcription, device=y.device)
        nodes = said.repeat_interleave(least_frames(len(said), len(y)))

        def log_emissions(frames: slice) -> Tensor:
            return -0.5 * ((y[frames, None] - self.means).square() / self.variances).nansum(-1)

        return nodes[align(nodes, torch.full_like(self.means[:, 0], 0.5), len(y), log_emissions)]

    def _estimate(self, y: Tensor, phones: Tensor) -> None:
        counts = torch.zeros_like(self.means).index_add_(0, phones, y.isfinite().to(y))
        sums = torch.zeros_like(self.means).index_add_(0, phones, y.nan_to_num())
        self.means.copy_(torch.where(counts > 0, sums / counts, y.nanmean(0)))
        variances = (y - self.means[phones]).square().nanmean(0)
        self.variances.copy_(variances.clamp(min=1e-6 * float(variances.max()) or 1))
