"""A linear system to start EM from, made from the data alone."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.learning import lds
from hybrid_ssm.nn.bank import Standardiser

_DOUBT = 0.1  # the share of each variance added to the noise: EM is slow to leave a small one


def guess(runs: list[Tensor], n: int, states: list[Tensor] | None = None) -> LinearGaussian:
    """Regress on the ``states (T, n)`` of ``runs (T, m)``, or else on a stand-in for them."""
    y_mean, y_std = _spread(runs)
    known = states or _components([((y - y_mean) / y_std).nan_to_num() for y in runs], n)
    x_mean, x_std = _spread(known)
    P, R, zero = x_std.square().diag(), y_std.square().diag(), y_std.new_zeros
    model = LinearGaussian(zero(n, n), P, zero(len(R), n), R, x_mean, P, x_mean, y_mean)
    y, x = (pad_sequence(each, batch_first=True) for each in (runs, known))
    lengths = [len(run) for run in runs]
    model = lds.fit_linear(model, y, lengths, iterations=1, frozen=["P0"], states=x).model
    return replace(model, Q=model.Q + _DOUBT * P, R=model.R + _DOUBT * R)


def _spread(runs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each channel; 0 and 1 for one that is never seen."""
    values = torch.cat(runs)
    scaler = Standardiser(values.shape[1]).to(values.device)
    scaler.fit(values)
    return scaler.mean.nan_to_num(), scaler.std.nan_to_num(1)


def _components(runs: list[Tensor], n: int) -> list[Tensor]:
    """The ``n`` principal components of each frame with the next few, at unit variance."""
    span = 1 + math.ceil(n / runs[0].shape[1])
    padded = (torch.nn.functional.pad(run, (0, 0, 0, span - 1)) for run in runs)
    windows = torch.cat([run.unfold(0, span, 1).flatten(1) for run in padded])
    variances, axes = torch.linalg.eigh(windows.T @ windows / len(windows))
    scores = windows @ axes[:, -n:] / variances[-n:].clamp(min=1e-6).sqrt()
    return list(scores.flip(1).split([len(run) for run in runs]))
