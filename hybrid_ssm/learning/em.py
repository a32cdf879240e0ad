"""The loop of expectation-maximisation (Dempster, Laird and Rubin 1977), and its checks."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count, islice
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import require_count
from hybrid_ssm.learning.acceleration import Anderson
from hybrid_ssm.settings import require

Model = TypeVar("Model")

# Sums over the data, so those of two batches add. With ``log_likelihood`` and ``frames``.
Statistics = dict[str, Tensor]

MOST_ITERATIONS = 1000
TOLERANCE = 1e-3  # nats: that of an error of a twentieth of a standard error
_WINDOW = 10  # iterations over which the gain is measured, since that of one says little


class _Pair(NamedTuple):
    model: Any
    log_likelihoods: Tensor


class Fit(_Pair):
    """What EM found. It unpacks as the first two attributes.

    Attributes:
        model: the one learned.
        log_likelihoods: of the data, as each iteration began.
        converged: whether they had stopped rising.
    """

    converged: bool = False

    def __new__(cls, model: Any, log_likelihoods: Tensor, converged: bool = False) -> "Fit":
        fit = super().__new__(cls, model, log_likelihoods)
        fit.converged = converged
        return fit


def iterate(
    model: Model,
    expect: Callable[[Model], Statistics],
    maximise: Callable[[Model, Statistics], Model],
    iterations: int | None,
    *,
    tolerance: float = TOLERANCE,
    exact: bool = True,
) -> Fit:
    """Alternate the two steps. Warns if the likelihood never rises, or is still rising at the end.

    Args:
        model: where to start.
        expect: the E-step.
        maximise: the M-step, which returns a new model.
        iterations: how many plain ones to run; None runs accelerated ones until they converge.
        tolerance: EM has converged when ten iterations gain less log-likelihood than this.
        exact: whether the log-likelihood can never fall, so that a fall deserves a warning.
    """
    if iterations is not None:
        require_count("iterations", iterations)
    require(tolerance > 0, "tolerance", "a log-likelihood above 0", tolerance)
    steps = islice(
        alternate(model, expect, maximise, not iterations), iterations or MOST_ITERATIONS
    )
    totals: list[float] = []
    for statistics, following in tqdm(steps, "EM", iterations, False, disable=None, delay=3):
        totals.append(float(statistics["log_likelihood"]))
        if exact and len(totals) > 1:  # one warning is enough
            exact = not warn_of_fall(*(each / float(statistics["frames"]) for each in totals[-2:]))
        if iterations or totals[-1] == max(totals):
            model = following
        gain = max(totals) - max(totals[:-_WINDOW], default=-math.inf)
        if gain < tolerance and not iterations:
            break
    if len(totals) > 1 and max(totals[1:]) <= totals[0] + 1e-13 * abs(totals[0]):
        warnings.warn(
            f"EM learned nothing: the log-likelihood never rose above its first {totals[0]:.6g}. "
            "Unless the start is the fit already, try another, with no variance near zero",
            stacklevel=4,
        )
    if gain >= tolerance and not iterations:
        warnings.warn(
            f"EM has not converged: the last {_WINDOW} of {len(totals)} iterations gained "
            f"{gain:.2g} nats. Fit again from this model, or freeze what the data leave open",
            stacklevel=4,
        )
    return Fit(model, torch.tensor(totals, dtype=torch.float64), gain < tolerance)


def alternate(
    model: Model,
    expect: Callable[[Model], Statistics],
    maximise: Callable[[Model, Statistics], Model],
    accelerated: bool = False,
) -> Iterator[tuple[Statistics, Model]]:
    """Each iteration's statistics, and the model that the M-step makes of them.

    If ``accelerated``, the next starts from an extrapolation, unless that lowers the likelihood.
    """
    anderson, statistics = Anderson(), expect(model)
    for iteration in count():
        if not (total := statistics["log_likelihood"]).isfinite():
            raise NumericalError(f"iteration {iteration}: the log-likelihood is {total:g}")
        following = maximise(model, statistics)
        yield statistics, following
        if accelerated and (leap := anderson.extrapolate(following)) is not None:
            with suppress(InputError, NumericalError):  # it may have left the valid models
                if (trial := expect(leap))["log_likelihood"] >= total:
                    model, statistics = leap, trial
                    continue
            anderson.reject()
        model, statistics = following, expect(following)


def warn_of_fall(before: float, after: float) -> bool:
    """Warn if an objective for each frame fell by more than rounding, and say whether it did."""
    fell = after < before - 1e-6 * max(1, abs(before))
    if fell:
        warnings.warn(f"EM's objective fell from {before:.6g} to {after:.6g}", stacklevel=2)
    return fell
