"""The parts of models, as torch.nn.Modules."""

from hybrid_ssm.nn.cells import ExtendedKalmanCell, IMMCell, KalmanCell, UnscentedKalmanCell
from hybrid_ssm.nn.fixed_lag import FixedLagSmoother
from hybrid_ssm.nn.mlp import MLPObservation
from hybrid_ssm.nn.positive_definite import PositiveDefinite
from hybrid_ssm.nn.resonances import ResonanceObservation
from hybrid_ssm.nn.target_directed import TargetDirectedDynamics

__all__ = [
    "ExtendedKalmanCell",
    "FixedLagSmoother",
    "IMMCell",
    "KalmanCell",
    "MLPObservation",
    "PositiveDefinite",
    "ResonanceObservation",
    "TargetDirectedDynamics",
    "UnscentedKalmanCell",
]
