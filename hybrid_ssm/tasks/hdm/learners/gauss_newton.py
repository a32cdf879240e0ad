"""The hidden dynamic model, learned by Levenberg-Marquardt on the observations it generates."""

from typing import Any

from torch import Tensor

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.inference.gaussian import LOG_TWO_PI
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.hdm.jacobian import flatten, unflatten
from hybrid_ssm.tasks.hdm.learners.normal_equations import assemble, damped_step, normal_equations
from hybrid_ssm.tasks.hdm.system import HDM
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.system import Batch

_FIRST_DAMPING, _MOST_DAMPING = 3e2, 1e12


class HDMGaussNewton(HDM, EMSystem):
    """An epoch tests a step, takes it if it helps, and solves the normal equations for the next.

    Those equations add up over batches and processes as EM's statistics do.

    Args:
        tolerance: stop when a step gains less log-likelihood than this in a frame; 0 never stops.
        shared: the settings of `HDM`.
    """

    name = "hdm_gauss_newton"
    max_epochs = 120
    trial: Tensor  # the parameters that the next epoch tests
    promise: Tensor  # the gain expected of them, or 0 if they are the model's own
    damping: Tensor

    def __init__(self, tolerance: float = 1e-6, **shared: Any) -> None:
        super().__init__(**shared)
        require(tolerance >= 0, "tolerance", "0 or more", tolerance)
        self.tolerance = tolerance

    def build(self, description: HDMDescription) -> None:
        super().build(description)
        self.register_buffer("trial", flatten(self.trained()))
        self.register_buffer("promise", self.trial.new_zeros(()))
        self.register_buffer("damping", self.trial.new_tensor(_FIRST_DAMPING))

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        self.trial.copy_(flatten(self.trained()))

    def expect(self, batch: Batch) -> Statistics:
        model, (frames, phones) = self.trained(), self.unpack(batch)
        trial = unflatten(model, self.trial)
        normal, gradient = normal_equations(
            trial, frames, phones, weights="weights" not in self.known
        )
        squares, counts = errors = self.generation_errors(model, frames, phones)
        surprise = squares / model.R + counts * (model.R.log() + LOG_TWO_PI)
        return {
            "normal": normal,
            "gradient": gradient,
            "squares": errors,
            "trial_squares": self.generation_errors(trial, frames, phones),
            "log_likelihood": -surprise.sum() / 2,
            "frames": frames.lengths.sum(),
            "unaligned": (batch["phones"][:, 0] < 0).sum(),
        }

    def log_prior(self) -> Tensor:
        return -self.trained.prior.distance(flatten(self.trained())).square().sum() / 2

    def maximise(self, statistics: Statistics) -> dict[str, float]:
        model, prior = self.trained(), self.trained.prior
        before, after = statistics["squares"], statistics["trial_squares"]
        trial_prior = -prior.distance(self.trial).square().sum() / 2
        gain = float(((before[0] - after[0]) / model.R).sum() / 2 + trial_prior - self.log_prior())
        if self.promise and not gain > 0:
            # The equations belong to a point that is no good: the next epoch goes back for others.
            self.trial.copy_(flatten(model))
            self.promise.zero_()
            self.damping.copy_((4 * self.damping + 1).clamp(max=_MOST_DAMPING))
            return self.training_scores(before)
        if self.promise:
            # Nielsen (1999): the closer a step came to its promise, the less the next is damped.
            self.damping *= max(0.2, 1 - (2 * min(gain / float(self.promise), 1) - 1) ** 3)

        self.trained.assign(unflatten(model, self.trial))
        normal, gradient = assemble(model, statistics["normal"], statistics["gradient"])
        step, promise = damped_step(normal, gradient, self.trial, prior, self.damping)
        self.trial.copy_(prior.confine(model, self.trial + step))
        noise = self.trained.R.clone()
        self.fit_noise(after)
        self.damping *= (noise / self.trained.R).log().mean().exp()  # as the equations will grow
        self.promise.copy_(promise)
        provisional = statistics["unaligned"] and self.current_epoch < self.blind_epochs
        if promise < self.tolerance * statistics["frames"] and not provisional:
            self.stop()
        return self.training_scores(after)
