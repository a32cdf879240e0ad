"""Beliefs about the states and the observations of frames yet to come."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.gaussian import Affine, Gaussian, occurs, predict
from hybrid_ssm.inference.linear.kalman import kalman_filter
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.nonlinear.unscented import unscented_filter
from hybrid_ssm.inference.posterior import Mixture
from hybrid_ssm.inference.switching import mixture
from hybrid_ssm.inference.switching.filters import imm_filter
from hybrid_ssm.inference.switching.model import Switching


class Forecast(NamedTuple):
    """For ``S`` steps ahead: the state's ``means (B, S, n)`` and ``covs (B, S, n, n)``.

    Likewise for the observation, with its noise; and ``mode_probs (B, S, K)`` if there are modes.
    """

    means: Tensor
    covs: Tensor
    observation_means: Tensor
    observation_covs: Tensor
    mode_probs: Tensor | None = None


def forecast(
    model: LinearGaussian | NonlinearGaussian | Switching,
    y: Any,
    steps: int,
    lengths: Any = None,
    *,
    backend: native.Backend = None,
) -> Forecast:
    """The ``steps`` frames that follow the end of each sequence of ``y (B, T, m)``.

    The Kalman, unscented or IMM filter is used, as the model needs. Parameters that change from
    frame to frame must cover ``T + steps`` frames. Other arguments as for `kalman_filter`.
    """
    expect_model("model", model, LinearGaussian, NonlinearGaussian, Switching)
    require_count("steps", steps)
    R = model.modes.R if isinstance(model, Switching) else model.R
    past = Frames.read(y, lengths, R.shape[-1])
    y = torch.nn.functional.pad(past.values, (0, 0, 0, steps), value=torch.nan)
    whole = Frames.read(y, past.lengths + steps)
    rows = torch.arange(len(y), device=y.device)
    future = [(rows, past.lengths + step) for step in range(steps)]
    results: list[tuple[Tensor, ...]] = []

    if isinstance(model, Switching):
        belief, p = imm_filter(model, y, past.lengths, backend=backend).final, model.expanded(whole)
        for at in future:
            step = Affine(p["F"][at], p["u"][at], p["Q"][at])
            belief = mixture.interact(belief, logarithms.log(p["transition"][at]), step)
            views = predict(Gaussian(belief.mean, belief.cov), p["H"][at], p["d"][at], p["R"][at])
            view = mixture.overall(Mixture(*views, belief.log_probs))
            results.append((*mixture.overall(belief), *view, belief.log_probs.exp()))
    else:
        run: Any = kalman_filter if isinstance(model, LinearGaussian) else unscented_filter
        filtered, last = run(model, y, past.lengths, backend=backend), (rows, past.lengths - 1)
        state = Gaussian(*(x[last].to(past.precision) for x in (filtered.means, filtered.covs)))
        model, fit = NonlinearGaussian.of(model), SigmaPoints().regress
        dynamics, observation = model.dynamics(whole), model.observation(whole)
        for at in future:
            state = predict(state, *dynamics.select(*at).approximate(state, fit))
            results.append(
                (*state, *predict(state, *observation.select(*at).approximate(state, fit)))
            )

    fields = [torch.stack(field, 1).to(y.dtype) for field in zip(*results, strict=True)]
    finite = torch.cat([field.flatten(2) for field in fields], 2).isfinite().all(2)
    if occurs(~finite):
        sequence, ahead = (~finite).nonzero()[0].tolist()
        frame = int(past.lengths[sequence]) + ahead
        raise NumericalError(f"sequence {sequence}, frame {frame}: the forecast is not finite")
    return Forecast(*fields)
