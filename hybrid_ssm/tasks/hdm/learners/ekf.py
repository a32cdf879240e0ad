"""The hidden dynamic model, learned by an extended Kalman filter over its parameters."""

from typing import Any

from torch import Tensor

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.hdm.jacobian import flatten, squared_errors, unflatten
from hybrid_ssm.tasks.hdm.learners.parameter_ekf import Form, forget, group, update_belief
from hybrid_ssm.tasks.hdm.system import HDM
from hybrid_ssm.training.recursive import RecursiveSystem
from hybrid_ssm.training.system import Batch

# Jacobians taken far from the answer are wrong, and a filter that trusts them never recovers. So
# the first pass assumes this multiple of the data's variance as noise, and from one pass to the
# next the noise falls by this factor at most.
_NOISE_INFLATION = 25.0


class HDMEKF(HDM, RecursiveSystem):
    """EKFZ and EKFP.

    Args:
        per_manner: a network for each manner of articulation in speech, or one for all.
        form: joint estimates the state with the parameters (EKFZ). The others compute it from them
            (EKFP), with its derivatives carried through time, or static.
        decoupled: EKFP keeps only the covariances within each unit and each phone.
        memory: the share of the data's information that is kept from one pass to the next.
        shared: the other settings of `HDM`.
    """

    name = "hdm_ekf"
    max_epochs = 10
    alternative = "hdm_gauss_newton"
    blind_epochs = 5
    covariance: Tensor
    layout: Tensor

    def __init__(
        self,
        per_manner: bool = False,
        form: Form = "joint",
        decoupled: bool = False,
        memory: float = 0.1,
        **shared: Any,
    ) -> None:
        super().__init__(per_manner=per_manner, **shared)
        require(form in ("joint", "carried", "static"), "form", "joint, carried or static", form)
        require(not decoupled or form != "joint", "form", "carried or static if decoupled", form)
        require(0 < memory <= 1, "memory", "a share above 0", memory)
        self.form, self.decoupled, self.memory = form, decoupled, memory

    def build(self, description: HDMDescription) -> None:
        super().build(description)
        layout = group(self.trained(), self.trained.free(), self.decoupled)
        self.register_buffer("layout", layout, persistent=False)
        self.register_buffer("covariance", self.trained.R.new_zeros(*layout.shape, layout.shape[1]))

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        if not self.observation_noise:
            self.trained.R.mul_(_NOISE_INFLATION)
        spread = self.trained.prior_spread[self.layout] * (self.layout >= 0)
        self.covariance.copy_(spread.square().diag_embed())

    def update(self, batch: Batch) -> dict[str, Tensor]:
        model, (frames, phones) = self.trained(), self.unpack(batch)
        *belief, innovations = update_belief(
            model, self.covariance, self.layout, frames, phones, self.form
        )
        self._set_belief(*belief)
        return {
            "innovations": squared_errors(model, frames, phones, innovations),
            "squares": self.generation_errors(self.trained(), frames, phones),
        }

    def review(self, totals: dict[str, Tensor]) -> dict[str, float]:
        squares, counts = totals["innovations"]
        least = self.trained.R / _NOISE_INFLATION
        self.fit_noise(totals["innovations"])
        self.trained.R.clamp_(min=least)
        scores = {"innovation_mse": float(squares.sum() / counts.sum())}
        return self.training_scores(totals["squares"]) | scores

    def reopen(self) -> None:
        model, prior = self.trained(), self.trained.prior
        mean, covariance = forget(flatten(model), self.covariance, self.layout, prior, self.memory)
        self._set_belief(prior.confine(model, mean), covariance)

    def _set_belief(self, parameters: Tensor, covariance: Tensor) -> None:
        self.trained.assign(unflatten(self.trained(), parameters))
        self.covariance.copy_(covariance)
