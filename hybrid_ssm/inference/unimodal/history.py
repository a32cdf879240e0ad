"""What a filter leaves for its smoother."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import Affine


class Frame(NamedTuple):
    """One frame of a filter for a batch ``(B,)``, or all of them at once, ``(B, T)``.

    The beliefs are in the filter's own form.
    """

    step: Affine  # the dynamics into this frame
    predicted: Any
    observation: Affine
    y: Tensor  # NaN where it is missing or was rejected
    filtered: Any

    @classmethod
    def stack(cls, history: Sequence["Frame"]) -> "Frame":
        """Frames ``(B,)`` as one ``(B, T)``."""

        def joined(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], Tensor):
                return torch.stack([*parts], 1)
            return type(parts[0])(*map(joined, zip(*parts, strict=True)))

        return joined(history)


def restart(prior: Any) -> Affine:
    """A step that forgets the state before it, and leads to ``prior``."""
    return Affine(torch.zeros_like(prior.cov), prior.mean, prior.cov)


class Smoothed(NamedTuple):
    """For each frame, the belief given all frames, and ``Cov(x[t], x[t-1])``, zero at the first."""

    beliefs: list[Any]
    cross_covs: list[Tensor]
    imprecise: bool = False  # too many digits were lost
