"""One call for each frame of one stream, as a tracker makes them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import hybrid_ssm as hs
from benchmarks.speed.problems import Parameters, first, linear_models, observations
from benchmarks.speed.race import Race, Runner

FRAMES = 1000


def races() -> Iterator[Race]:
    bank = linear_models(2, 4, 2)
    p = first(bank)
    y = observations(p, 1, FRAMES)[0]
    A, initial = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.5, 0.5])

    def kalman(start: Any) -> KalmanFilter:
        return _filterpy(p, start.mean[0], start.cov[0])

    def imm(start: Any) -> IMMEstimator:
        modes = [{name: value[k] for name, value in bank.items()} for k in range(2)]
        filters = [*map(_filterpy, modes, start.mean[0], start.cov[0])]
        return IMMEstimator(filters, start.log_probs[0].exp().numpy(), A)

    yield _race("KalmanCell 4 x 2, one step", hs.nn.KalmanCell(hs.LinearGaussian(**p)), kalman, y)
    cell = hs.nn.IMMCell(hs.Switching(hs.LinearGaussian(**bank), A, initial))
    yield _race("IMMCell 4 x 2, 2 modes, one step", cell, imm, y)


def _race(name: str, cell: Any, make_peer: Any, y: np.ndarray) -> Race:
    """filterpy predicts before each update, so both start from the state after the first frame."""
    start = cell(y[0])[1]

    def ours() -> torch.Tensor:
        state = start
        for frame in y[1:]:
            posterior, state = cell(frame, state)
        return posterior.means

    def theirs() -> np.ndarray:
        peer = make_peer(start)
        for frame in y[1:]:
            peer.predict()
            peer.update(frame)
        return peer.x

    return Race(name, Runner(ours, len(y) - 1), {"filterpy": Runner(theirs, len(y) - 1)})


def _filterpy(p: Parameters, mean: torch.Tensor, cov: torch.Tensor) -> KalmanFilter:
    peer = KalmanFilter(*p["H"].shape[::-1])
    peer.F, peer.Q, peer.H, peer.R = (p[name] for name in "FQHR")
    peer.x, peer.P = mean.numpy(), cov.numpy()
    return peer
