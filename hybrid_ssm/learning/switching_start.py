"""Switching systems to start EM from, made from the data alone.

Modes may differ in their level, their noise or their dynamics. So the frames are clustered by the
local average of each in turn, and every clustering gives one candidate.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.inference.gaussian import matvec
from hybrid_ssm.inference.switching.filters import imm_filter
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.learning import lds_start, markov
from hybrid_ssm.learning.clustering import kmeans, nearest

_WINDOW = 11  # frames in a local average


def candidates(runs: list[Tensor], K: int, n: int) -> Iterator[Switching]:
    """Systems of ``K`` modes and ``n`` states for ``runs (T, m)``, with one observation model."""
    m = runs[0].shape[1]
    # If there is room, the state begins with the channels, which keeps it easy to read.
    fixed = {"H": torch.eye(m, n).to(runs[0])} if n >= m else {}
    states = lds_start.stand_in(runs, n, fixed)
    single = lds_start.regress(runs, states, fixed)
    x = torch.cat(states)
    errors = [each - matvec(single.F, each.roll(1, 0)) - single.u for each in states]
    for each in errors:
        each[0] = 0  # no step leads to a run's first frame
    lengths, e = [len(run) for run in runs], _standardised(torch.cat(errors))
    x, y = _standardised(x), pad_sequence(runs, batch_first=True)

    def local(values: Tensor) -> Tensor:
        parts = [
            avg_pool1d(part.T, _WINDOW, 1, _WINDOW // 2, count_include_pad=False).T
            for part in values.split(lengths)
        ]
        return torch.cat(parts)

    power, before = local(e.square()) + 1e-6, x.roll(1, 0)
    scales = power.sqrt()[:, :, None] * (local(before.square()) + 1e-6).sqrt()[:, None]
    slopes = local((e[:, :, None] * before[:, None]).flatten(1)) / scales.flatten(1)
    for features in (local(x), power.log(), slopes):
        regimes = list(nearest(features, kmeans(features, K)).split(lengths))
        transition = markov.probabilities(markov.count_paths(regimes, K)["transitions"], 1)
        modes = lds_start.regress(runs, states, fixed, regimes, K)
        initial = torch.full_like(transition[0], 1 / K)
        splits = [Switching(each, transition, initial) for each in lds_start.noise_splits(modes)]
        yield max(splits, key=lambda each: float(imm_filter(each, y, lengths).log_likelihood.sum()))


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(0)
    return (centred / centred.square().mean(0).sqrt()).nan_to_num()
