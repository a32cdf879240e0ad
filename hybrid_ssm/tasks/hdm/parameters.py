"""The parameters of a hidden dynamic model, with their starting point and their prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.lpc_cepstra import cepstral_variances
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.nn.mlp import MLPObservation
from hybrid_ssm.nn.resonances import ResonanceObservation
from hybrid_ssm.nn.target_directed import TargetDirectedDynamics
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import Prior, arrange, flatten
from hybrid_ssm.training.model import Model

Part = Literal["phi", "targets", "weights"]

_WEIGHTS = ("w1", "b1", "w2", "b2")
_PER_HERTZ, _BIAS = 1e-3, 0.4  # spreads of the first layer at which units bend but do not saturate
_NEAR, _MEASURED, _ANYWHERE = 30.0, 150.0, 400.0  # spreads of a target, in Hz
# Spreads of what the networks add to the resonances' cepstra. Were that free, it would absorb any
# shift of the state. Only the first cepstra may move far, since they carry the slope of the voice.
_RESIDUAL, _SLOPE, _SLOPED = 0.02, 1.0, 2
_POOLED_FRAMES = 10  # the weight of all networks' noise in the estimate of each one's
_FLOOR = 1e-8  # of the observation noise, as a share of the data's variance


@dataclass(frozen=True)
class Variances:
    """The uncertainty of the starting point.

    Args:
        phi: of a time constant.
        targets: of a target, in Hz squared; by default 22500 for resonances, 900 where most
            start at their own phone's formants, and otherwise 160000.
        weights: of every weight; by default each has the scale of its layer and of the data.
    """

    phi: float = 0.02
    targets: float | None = None
    weights: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(value is None or 0 < value < 1e30, name, "a variance above 0", value)


class HDMParameters(Model):
    """What a learner sets, for the data that `HDMDataModule.describe` tells of.

    Calling it gives the model as plain tensors.
    """

    z0: Tensor
    Q: Tensor
    R: Tensor
    network_of: Tensor
    prior_mean: Tensor
    prior_spread: Tensor

    def __init__(self, description: HDMDescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.phones, hidden = description["phones"], settings["hidden"]
        manners = [manner if settings["per_manner"] else "" for manner in description["manners"]]
        manners = self.phones if settings.get("per_phone") else manners  # which only EM has
        networks, z0 = sorted(set(manners)), _tensor(description["z0"])
        self.known, m = set(settings["known"] or ()), description["channels"]
        self.dynamics = TargetDirectedDynamics(len(manners), len(z0))
        self.observation = MLPObservation(len(z0), m, hidden, len(networks))
        lpc = description.get("resonances")
        self.resonances = ResonanceObservation(2 * lpc["ceiling"], lpc["cepstra"]) if lpc else None
        self.scale = Standardiser(m)
        self.requires_grad_(False)
        self.observation.centre.copy_(_tensor(description["centre"]))
        self.register_buffer("z0", z0)
        self.register_buffer("Q", torch.ones_like(z0))
        self.register_buffer("R", z0.new_ones(len(networks), m))
        self.register_buffer("network_of", torch.tensor([networks.index(each) for each in manners]))
        self.register_buffer("prior_mean", flatten(self()))
        self.register_buffer("prior_spread", self.free().double())

        self.given = {name: _tensor(value) for name, value in description["start"].items()}
        if len(self.given.get("b1", ())) != hidden:
            self.given = {name: v for name, v in self.given.items() if name not in _WEIGHTS}
        for part in sorted(self.known):
            for name in _WEIGHTS if part == "weights" else [part]:
                if name not in description["true"]:
                    raise InputError(f"model.known: the data does not give the true {part}")
                self.given[name] = _tensor(description["true"][name])
        if "weights" in self.known:
            units = len(self.given["b1"])
            require(hidden == units, "model.hidden", f"the true network's {units}", hidden)

    def forward(self) -> HiddenDynamics:
        """The model as it stands."""
        phi, targets, network = self.dynamics.phi, self.dynamics.targets, self.observation.network()
        return HiddenDynamics(
            phi, targets.clone(), self.z0, self.Q, network, self.network_of, self.R, self.resonances
        )

    @property
    def prior(self) -> Prior:
        """Centred on the starting point."""
        return Prior(self.prior_mean, self.prior_spread)

    def free(self) -> Tensor:
        """``(N,)``: which parameters are learned. A linear map has a fixed first layer."""
        phi, targets, weights = (part not in self.known for part in ("phi", "targets", "weights"))
        return arrange(self(), weights and not self.observation.linear, weights, phi, targets) > 0

    def start(self, y: Tensor, variances: Variances) -> None:
        """Set the starting point and the prior, for observations like ``y (N, m)``."""
        self.scale.fit(y)
        if (lost := self.scale.mean.isnan()).any():
            raise InputError(f"channel {int(lost.nonzero()[0])} of the observations is all NaN")
        mlp, n, std = self.observation, len(self.z0), self.scale.std
        mlp.w1.copy_(_PER_HERTZ * (torch.eye(n) if mlp.linear else torch.randn_like(mlp.w1)))
        mlp.b1.copy_(_BIAS * torch.randn_like(mlp.b1) * (not mlp.linear))
        mlp.w2.copy_(std[:, None] * torch.randn_like(mlp.w2) / mlp.w2.shape[-1] ** 0.5)
        mlp.b2.copy_(self.scale.mean)
        for name in self.given.keys() & _WEIGHTS:
            getattr(mlp, name).copy_(self.given[name])
        self.dynamics.assign(self.given.get("phi"), self.given.get("targets", mlp.centre))
        self.R.copy_(std.square())

        second = std[:, None].repeat(1, mlp.w2.shape[-1] + 1)
        if self.resonances:  # the networks start by adding nothing to the resonances' cepstra
            mlp.w2.zero_()
            mlp.b2[:, : self.resonances.cepstra] = 0
            second[: self.resonances.cepstra] *= _RESIDUAL
            second[:_SLOPED, -1] = _SLOPE
        layers: list[Any] = [self.z0.new_tensor([_PER_HERTZ] * n + [_BIAS]), second]
        layers = layers if variances.weights is None else [variances.weights**0.5] * 2
        # Speech has no true targets: unless they are held near the formants, they drift far off.
        placed = (self.dynamics.targets != mlp.centre).any(1).double().mean() > 0.5
        reach = _MEASURED if self.resonances else _NEAR if placed else _ANYWHERE
        reach = variances.targets**0.5 if variances.targets else reach
        spread = arrange(self(), *layers, variances.phi**0.5, reach)
        self.prior_mean.copy_(flatten(self()))
        self.prior_spread.copy_(spread * self.free())

    def assign(self, model: HiddenDynamics) -> None:
        """Take a model's time constants, targets and weights, apart from those that are known."""
        learned = {part: getattr(model, part) for part in {"phi", "targets"} - self.known}
        self.dynamics.assign(**learned)
        if "weights" not in self.known:
            self.observation.assign(model.network)

    def fit_noise(self, squares: Tensor) -> None:
        """Set ``R`` from `squared_errors`."""
        sums, counts = squares
        pooled = sums.sum(0) / counts.sum(0).clamp(min=1)
        R = (sums + _POOLED_FRAMES * pooled) / (counts + _POOLED_FRAMES)
        self.R.copy_(R.maximum(_FLOOR * self.scale.std.square()))
        if self.resonances:
            # Overlapping frames repeat their errors, so the fit looks closer than it is.
            least = self.R.new_tensor(cepstral_variances(self.resonances.cepstra))
            self.R[:, : len(least)].clamp_(min=least)


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
