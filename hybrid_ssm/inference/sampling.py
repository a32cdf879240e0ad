"""Drawing sequences from a model."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.gaussian import root
from hybrid_ssm.inference.models import PRIOR, SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.switching.model import Switching


class Sample(NamedTuple):
    """``states (B, T, n)``, ``observations (B, T, m)`` and, if they switch, ``modes (B, T)``."""

    states: Tensor
    observations: Tensor
    modes: Tensor | None = None


def sample(
    model: LinearGaussian | NonlinearGaussian | Switching,
    frames: int,
    batch: int = 1,
    *,
    generator: torch.Generator | None = None,
) -> Sample:
    """Draw ``batch`` sequences of ``frames`` frames, in the dtype and on the device of ``R``.

    Given the modes, the draws are differentiable with respect to the parameters.
    """
    expect_model("model", model, LinearGaussian, NonlinearGaussian, Switching)
    require_count("frames", frames)
    require_count("batch", batch)
    R = model.modes.R if isinstance(model, Switching) else model.R
    layout = Frames.read(R.new_zeros(batch, frames, R.shape[-1]), None)
    modes = None
    if isinstance(model, Switching):
        model, modes = _choose_modes(model.expanded(layout), generator)
    model = NonlinearGaussian.of(model)
    prior, dynamics, observation = (
        model.prior(layout),
        model.dynamics(layout),
        model.observation(layout),
    )

    def noise(cov: Tensor) -> Tensor:
        white = torch.randn(cov.shape[:-1], generator=generator, dtype=cov.dtype, device=cov.device)
        # A covariance that is shared is factored once.
        distinct = cov[tuple(slice(None if step else 1) for step in cov.stride()[:-2])]
        return torch.einsum("...ij,...j->...i", root(distinct), white)

    path = [prior.mean + noise(prior.cov)]
    pushes = (dynamics.offset + noise(dynamics.noise)).unbind(1)
    for step, push in zip(dynamics.per_frame()[1:], pushes[1:], strict=True):
        path.append(step(path[-1]) + push)
    states = torch.stack(path, 1)
    observations = observation(states) + observation.offset + noise(observation.noise)
    return Sample(states.to(R.dtype), observations.to(R.dtype), modes)


def _choose_modes(
    p: dict[str, Tensor], generator: torch.Generator | None
) -> tuple[LinearGaussian, Tensor]:
    """Run the chain. Returns the linear model along its paths, and the paths ``(B, T)``."""
    B, T = p["u"].shape[:2]
    rows, times = (torch.arange(size, device=p["u"].device) for size in (B, T))
    path: list[Tensor] = []
    for t in range(T):
        probs = p["transition"][rows, t, path[-1]] if t else p["initial"]
        path.append(torch.multinomial(probs, 1, generator=generator)[:, 0])
    modes = torch.stack(path, 1)
    chosen = {
        name: p[name][rows, path[0]] if name in PRIOR else p[name][rows[:, None], times, modes]
        for name in SHAPES
    }
    return LinearGaussian(**chosen), modes
