"""The base systems, and the checkpoints, configs and folder of a run."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(
    __name__,
    {
        "ekf": ["EKFSystem"],
        "em": ["EMSystem"],
        "gradient": ["GradientSystem"],
        "recursive": ["RecursiveSystem"],
        "system": ["System"],
    },
)
