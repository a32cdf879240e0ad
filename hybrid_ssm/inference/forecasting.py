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

_FAILURE = "the forecast is not finite"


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
    past = Frames.read(y, lengths, model.channels)
    y = torch.nn.functional.pad(past.widened().values, (0, 0, 0, steps), value=torch.nan)
    whole = replace(
        Frames.read(y, past.lengths + steps), single=past.single, given_dtype=past.given_dtype
    )
    known = replace(whole, lengths=past.lengths, ragged=True)
    # The frames to be forecast are not missing: their observation model has to be given in full.
    ahead = (whole.valid & ~known.valid)[..., None]
    whole = replace(whole, values=y.masked_fill(ahead, 0))
    rows = torch.arange(len(y), device=y.device)
    times = past.lengths[:, None] + torch.arange(steps, device=y.device)
    general = NonlinearGaussian.of(model.modes if isinstance(model, Switching) else model)

    if isinstance(model, Switching):
        K, results = model.initial.shape[-1], []
        belief = Mixture(*map(past.batched, imm_filter(model, known, backend=backend).final))
        dynamics, observation = general.dynamics(whole, K), general.observation(whole, K)
        transition = model.chain(whole)["transition"]
        for t in times.unbind(1):
            mean, cov, log_probs = mixture.mix(belief, logarithms.log(transition[rows, t]))
            state = _through(dynamics.select(rows, t), Gaussian(mean, cov), first_order)
            belief = Mixture(*state, log_probs)
            # The modes' angles are to be mixed, so they face the first mode's.
            part = observation.select(rows, t)
            views = _through(part, state, first_order, part.mean_at(state.mean)[:, :1])
            view = mixture.overall(Mixture(*views, log_probs))
            results.append((*mixture.overall(belief), *view, log_probs.exp()))
        fields = [torch.stack(field, 1) for field in zip(*results, strict=True)]
    else:
        # A forecast is what the filter believes when nothing more is observed.
        run: Any = kalman_filter if isinstance(model, LinearGaussian) else unscented_filter
        blind = replace(
            whole, values=y.masked_fill(~known.valid[..., None], torch.nan), complete=False
        )
        try:
            filtered, at = run(model, blind, backend=backend), (rows[:, None], times)
        except NumericalError as error:
            run(model, known, backend=backend)  # unless the fault lies in the past
            raise NumericalError(f"{str(error).partition(':')[0]}: {_FAILURE}") from None
        state = Gaussian(*(past.batched(x)[at] for x in (filtered.means, filtered.covs)))
        fields = [
            *state,
            *_through(general.observation(whole).select(*at), state, SigmaPoints().regress),
        ]

    fields = [field.to(past.values.dtype) for field in (general.wrap(fields[0]), *fields[1:])]
    finite = torch.cat([field.flatten(2) for field in fields], 2).isfinite().all(2)
    if occurs(~finite):
        sequence, step = (~finite).nonzero()[0].tolist()
        frame = int(past.lengths[sequence]) + step
        raise NumericalError(f"sequence {sequence}, frame {frame}: {_FAILURE}")
    return Forecast(*map(past.returned, fields))


def _through(part: Map, state: Gaussian, fit: Fit, y: Tensor | None = None) -> Gaussian:
    return predict(state, *part.approximate(state, fit, y))
