"""The torch back end on one long sequence: its parallel scan against its own loop over frames."""

from collections.abc import Iterator
from unittest.mock import patch

import torch

import hybrid_ssm as hs
from benchmarks.speed.problems import first, linear_models, observations
from benchmarks.speed.race import Race, Runner

FRAMES, LOOPED, COMPARED = 10_000, 400, 100


def races() -> Iterator[Race]:
    """The loop gets the first frames only. The model forgets, so the earliest gradients agree."""
    p = first(linear_models(1, 4, 4))
    y = observations(p, 1, FRAMES)[0]

    def gradient(frames: int) -> torch.Tensor:
        leaves = {name: torch.tensor(value, requires_grad=True) for name, value in p.items()}
        seen = torch.tensor(y[:frames], requires_grad=True)
        post = hs.kalman_smoother(hs.LinearGaussian(**leaves), seen, backend="torch")
        (post.log_likelihood + post.means.square().sum() + post.covs.sum()).backward()
        return seen.grad[:COMPARED]

    def looped() -> torch.Tensor:
        with patch("hybrid_ssm.inference.linear.kalman.scan_pays", return_value=False):
            return gradient(LOOPED)

    name = "Torch back end 4 x 4, one sequence of 10,000, with gradient"
    yield Race(name, Runner(lambda: gradient(FRAMES), FRAMES), {"its loop": Runner(looped, LOOPED)})
