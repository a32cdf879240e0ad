"""The parts of models, as torch.nn.Modules."""

from importlib import import_module
from typing import Any

from hybrid_ssm.nn.cells import ExtendedKalmanCell, IMMCell, KalmanCell, UnscentedKalmanCell
from hybrid_ssm.nn.fixed_lag import FixedLagSmoother
from hybrid_ssm.nn.mlp import MLPObservation
from hybrid_ssm.nn.positive_definite import PositiveDefinite
from hybrid_ssm.nn.resonances import ResonanceObservation
from hybrid_ssm.nn.target_directed import TargetDirectedDynamics

# Learners that are modules are offered here too. They are of a higher layer, so they load on use.
_LEARNERS = {"JointEKF": "joint_ekf", "ParameterEKF": "parameter_ekf"}

__all__ = [
    "ExtendedKalmanCell",
    "FixedLagSmoother",
    "IMMCell",
    "JointEKF",
    "KalmanCell",
    "MLPObservation",
    "ParameterEKF",
    "PositiveDefinite",
    "ResonanceObservation",
    "TargetDirectedDynamics",
    "UnscentedKalmanCell",
]


def __getattr__(name: str) -> Any:
    if name not in _LEARNERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"hybrid_ssm.learning.{_LEARNERS[name]}"), name)
