"""Beliefs about the states and the observations of frames yet to come."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.gaussian import Gaussian, occurs, predict
from hybrid_ssm.inference.linear.kalman import kalman_filter
from hybrid_ssm.inference.models import LinearGaussian, expect_model
from hybrid_ssm.inference.nonlinear.maps import Fit, Map, first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.nonlinear.unscented import unscented_filter
from hybrid_ssm.inference.posterior import Mixture
from hybrid_ssm.inference.switching import mixture
from hybrid_ssm.inference.switching.filters import imm_filter
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.tracing import container, eager


@container
class Forecast(NamedTuple):
    """For ``S`` steps ahead: the state's ``means (B, S, n)`` and ``covs (B, S, n, n)``.

    Likewise for the observation, with its noise; and ``mode_probs (B, S, K)`` if there are modes.
    """

    means: Tensor
    covs: Tensor
    observation_means: Tensor
    observation_covs: Tensor
    mode_probs: Tensor | None = None


@eager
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
    y = torch.nn.functional.pad(past.widened().values, (0, 0, 0, steps), value=torch.nan)
    whole = replace(
        Frames.read(y, past.lengths + steps), single=past.single, given_dtype=past.given_dtype
    )
    known = replace(whole, lengths=past.lengths, ragged=True)
    # The frames to be forecast are not missing: their observation model has to be given in full.
    ahead = (whole.valid & ~known.valid)[..., None]
    whole = replace(whole, values=y.masked_fill(ahead, 0))
    rows = torch.arange(len(y), device=y.device)
    future = [(rows, past.lengths + step) for step in range(steps)]
    results: list[tuple[Tensor, ...]] = []

    if isinstance(model, Switching):
        K, modes = model.initial.shape[-1], NonlinearGaussian.of(model.modes)
        belief = imm_filter(model, known, backend=backend).final
        belief = Mixture(*map(past.batched, belief))
        dynamics, observation = modes.dynamics(whole, K), modes.observation(whole, K)
        transition = model.chain(whole)["transition"]
        for at in future:
            mean, cov, log_probs = mixture.mix(belief, logarithms.log(transition[at]))
            state = _through(dynamics.select(*at), Gaussian(mean, cov), first_order)
            belief = Mixture(*state, log_probs)
            views = _through(observation.select(*at), state, first_order)
            view = mixture.overall(Mixture(*views, log_probs))
            results.append((*mixture.overall(belief), *view, log_probs.exp()))
    else:
        run: Any = kalman_filter if isinstance(model, LinearGaussian) else unscented_filter
        filtered, last = run(model, known, backend=backend), (rows, past.lengths - 1)
        state = Gaussian(*(past.batched(x)[last] for x in (filtered.means, filtered.covs)))
        model, fit = NonlinearGaussian.of(model), SigmaPoints().regress
        dynamics, observation = model.dynamics(whole), model.observation(whole)
        for at in future:
            state = _through(dynamics.select(*at), state, fit)
            results.append((*state, *_through(observation.select(*at), state, fit)))

    fields = [torch.stack(field, 1).to(past.values.dtype) for field in zip(*results, strict=True)]
    finite = torch.cat([field.flatten(2) for field in fields], 2).isfinite().all(2)
    if occurs(~finite):
        sequence, step = (~finite).nonzero()[0].tolist()
        frame = int(past.lengths[sequence]) + step
        raise NumericalError(f"sequence {sequence}, frame {frame}: the forecast is not finite")
    return Forecast(*map(past.returned, fields))


def _through(part: Map, state: Gaussian, fit: Fit) -> Gaussian:
    return predict(state, *part.approximate(state, fit))
