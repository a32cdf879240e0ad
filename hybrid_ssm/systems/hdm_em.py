"""The hidden dynamic model, learned by EM with the extended smoother."""

import torch

from hybrid_ssm.learning.gauss_newton import damped_step, normal_equations
from hybrid_ssm.learning.hdm import Part, Variances
from hybrid_ssm.learning.hdm_em import cubature_states, maximise_dynamics, moments
from hybrid_ssm.learning.hdm_jacobian import Prior, flatten, squared_errors, unflatten
from hybrid_ssm.settings import require
from hybrid_ssm.systems.base import Batch
from hybrid_ssm.systems.em import EMSystem, Statistics
from hybrid_ssm.systems.hdm import HDM

_DAMPING = 0.02  # of the networks' step, for each frame
_LEAST_NOISE = 1.0  # Hz squared: without noise in the state, EM could not move the dynamics


class HDMEM(HDM, EMSystem):
    """The M-step solves for the dynamics, and takes one damped Gauss-Newton step for the networks.

    Args:
        known: any of phi, targets and weights, to fix at the data's true values.
        hidden: the hidden units of a network; 0 makes the map linear.
        per_manner: a network for each manner of articulation in speech, or one for all.
        anneal: multiply the state noise by this in each epoch; null learns it instead.
        state_noise: its variance at the start, in Hz squared a frame.
        observation_noise: a fixed variance for every channel; by default each one's is learned.
        variances: the uncertainty of the starting point.
        patience: stop after this many epochs without a lower validation error; 0 never stops.
    """

    name = "hdm_em"

    def __init__(
        self,
        known: list[Part] | None = None,
        hidden: int = 8,
        per_manner: bool = True,
        anneal: float | None = 0.92,
        state_noise: float = 2500.0,
        observation_noise: float | None = None,
        variances: Variances = Variances(),
        patience: int = 0,
    ) -> None:
        super().__init__(patience)
        self.choose(known, hidden, per_manner, state_noise, observation_noise, variances)
        require(anneal is None or 0 < anneal <= 1, "anneal", "a factor from 0 to 1", anneal)
        self.anneal = anneal

    def expect(self, batch: Batch) -> Statistics:
        model, (frames, phones) = self.model(), self.unpack(batch)
        smoothed = model.infer(frames, phones, smoothed=True, lag_one=True)
        states = cubature_states(smoothed)
        errors = frames.values - model.network(states, model.network_of[phones])
        statistics = {
            "moments": moments(model, frames, phones, smoothed),
            "errors": squared_errors(model, frames, phones, errors),
            "misfit": self.misfit(model, frames, phones),
            "log_likelihood": smoothed.log_likelihood.sum(),
            "frames": frames.lengths.sum(),
        }
        if "weights" not in self.known:
            normal, gradient = normal_equations(model, frames, phones, states=states)
            statistics |= {"normal": normal, "gradient": gradient}
        return statistics

    def maximise(self, statistics: Statistics) -> dict[str, float]:
        model, prior = self.model(), self.model.prior
        if "normal" in statistics:
            parameters, gradient = flatten(model), statistics["gradient"]
            weights, *own = (v[: gradient.numel()].view_as(gradient) for v in (parameters, *prior))
            damping = _DAMPING * statistics["errors"][1].mean(1)[:, None]
            weights += damped_step(statistics["normal"], gradient, weights, Prior(*own), damping)[0]
            model = unflatten(model, parameters)
        mean, spread = (unflatten(model, part) for part in prior)
        model = maximise_dynamics(model, statistics["moments"], mean, spread)
        self.model.assign(model)
        Q = self.model.Q * self.anneal if self.anneal else model.Q
        self.model.Q.copy_(Q.clamp(min=_LEAST_NOISE))
        self.fit_noise(statistics["errors"])
        noise = {"state_noise": float(torch.mean(self.model.Q))}
        return self.training_scores(statistics["misfit"]) | noise
