"""What a filter leaves for its smoother."""

from typing import Any, NamedTuple

from torch import Tensor

from hybrid_ssm.inference.gaussian import Affine


class Frame(NamedTuple):
    """One frame of a filter, for a batch ``(B,)``. The beliefs are in the filter's own form."""

    step: Affine | None  # the dynamics into this frame; the first has none
    predicted: Any
    observation: Affine
    y: Tensor  # NaN where it is missing or was rejected
    filtered: Any


class Smoothed(NamedTuple):
    """For each frame, the belief given all frames, and ``Cov(x[t], x[t-1])``, zero at the first."""

    beliefs: list[Any]
    cross_covs: list[Tensor]
    imprecise: bool = False  # too many digits were lost
