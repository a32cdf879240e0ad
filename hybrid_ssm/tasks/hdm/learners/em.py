"""The hidden dynamic model, learned by EM with the extended smoother."""

from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import squared_errors, unflatten
from hybrid_ssm.tasks.hdm.learners.em_steps import (
    cubature_states,
    improve_networks,
    maximise_dynamics,
    moments,
)
from hybrid_ssm.tasks.hdm.learners.normal_equations import normal_equations
from hybrid_ssm.tasks.hdm.system import HDM
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.system import Batch

_FIRST_STEPS = 12
_LEAST_NOISE = 1.0  # Hz squared: without noise in the state, EM could not move the dynamics


class HDMEM(HDM, EMSystem):
    """The M-step solves for the dynamics, and takes one damped Gauss-Newton step for the networks.

    Args:
        anneal: multiply the state noise by this in each epoch; null learns it instead.
        state_noise: its variance at the start, in Hz squared a frame.
        per_phone: a network and a noise for each phone, whatever per_manner says.
        shared: the other settings of `HDM`.
    """

    name = "hdm_em"
    max_epochs = 60

    def __init__(
        self,
        anneal: float | None = 0.92,
        state_noise: float = 2500.0,
        per_phone: bool = False,
        **shared: Any,
    ) -> None:
        super().__init__(state_noise=state_noise, **shared)
        require(anneal is None or 0 < anneal <= 1, "anneal", "a factor from 0 to 1", anneal)
        self.anneal = anneal

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        same_targets = (self.dynamics.targets == self.dynamics.targets[0]).all()
        if "weights" in self.known or same_targets or self.trained.resonances:
            return
        # Through a random network the smoother would lose what the targets already say, so the
        # networks first learn from the trajectories that those targets give.
        parts = [self.unpack(batch) for batch in sample]
        frames = Frames.read(torch.cat([each.values for each, _ in parts], 1), None)
        phones = torch.cat([each for _, each in parts], 1)
        states = torch.cat([self.trained().trajectory(each) for _, each in parts], 1)
        for _ in range(_FIRST_STEPS):
            model = self.trained()
            errors = self._errors(model, frames, phones, states)
            equations = normal_equations(model, frames, phones, states=states)
            self.trained.assign(improve_networks(model, *equations, errors, self.trained.prior))
            self.fit_noise(errors)

    def expect(self, batch: Batch) -> Statistics:
        model, (frames, phones) = self.trained(), self.unpack(batch)
        smoothed = model.infer(frames, phones, smoothed=True, lag_one=True)
        states = cubature_states(smoothed)
        statistics = {
            "moments": moments(model, frames, phones, smoothed),
            "errors": self._errors(model, frames, phones, states),
            "squares": self.generation_errors(model, frames, phones),
            "log_likelihood": smoothed.log_likelihood.sum(),
            "frames": frames.lengths.sum(),
        }
        if "weights" not in self.known:
            normal, gradient = normal_equations(model, frames, phones, states=states)
            statistics |= {"normal": normal, "gradient": gradient}
        return statistics

    def maximise(self, statistics: Statistics) -> dict[str, float]:
        model, prior = self.trained(), self.trained.prior
        if "normal" in statistics:
            equations = statistics["normal"], statistics["gradient"]
            model = improve_networks(model, *equations, statistics["errors"], prior)
        mean, spread = (unflatten(model, part) for part in prior)
        model = maximise_dynamics(model, statistics["moments"], mean, spread)
        self.trained.assign(model)
        Q = self.trained.Q * self.anneal if self.anneal else model.Q
        self.trained.Q.copy_(Q.clamp(min=_LEAST_NOISE))
        self.fit_noise(statistics["errors"])
        noise = {"state_noise": float(torch.mean(self.trained.Q))}
        return self.training_scores(statistics["squares"]) | noise

    @staticmethod
    def _errors(model: HiddenDynamics, frames: Frames, phones: Tensor, states: Tensor) -> Tensor:
        errors = frames.values - model.h(states, model.network_of[phones])
        return squared_errors(model, frames, phones, errors)
