"""The loop of expectation-maximisation (Dempster, Laird and Rubin 1977), and its checks."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.arguments import require_count

Model = TypeVar("Model")

# Sums over the data, so those of two batches add. With ``log_likelihood`` and ``frames``.
Statistics = dict[str, Tensor]


def iterate(
    model: Model,
    expect: Callable[[Model], Statistics],
    maximise: Callable[[Model, Statistics], Model],
    iterations: int,
    *,
    tolerance: float | None = None,
    exact: bool = True,
) -> tuple[Model, Tensor]:
    """Alternate the two steps. Returns the model, and the log-likelihood as each iteration began.

    Warns if the log-likelihood never rises above that of the start.

    Args:
        model: where to start.
        expect: the E-step.
        maximise: the M-step, which returns a new model.
        iterations: the most to run.
        tolerance: stop when an iteration gains less log-likelihood than this for each frame.
        exact: whether the log-likelihood can never fall, so that a fall deserves a warning.
    """
    require_count("iterations", iterations)
    totals, scores = [], []
    for iteration in tqdm(range(iterations), "EM", leave=False, disable=None, delay=3):
        statistics = expect(model)
        totals.append(statistics["log_likelihood"])
        if not totals[-1].isfinite():
            raise NumericalError(f"iteration {iteration}: the log-likelihood is {totals[-1]:g}")
        scores.append(float(totals[-1] / statistics["frames"]))
        if iteration and exact:
            exact = not warn_of_fall(*scores[-2:])  # once is enough
        if iteration and tolerance is not None and scores[-1] - scores[-2] < tolerance:
            break
        model = maximise(model, statistics)
    if len(scores) > 1 and max(scores[1:]) <= scores[0] + 1e-13 * abs(scores[0]):
        warnings.warn(
            f"EM learned nothing: the log-likelihood never rose above its first {totals[0]:.6g}. "
            "Unless the start is the fit already, try another, with no variance near zero",
            stacklevel=4,
        )
    return model, torch.stack(totals)


def warn_of_fall(before: float, after: float) -> bool:
    """Warn if an objective for each frame fell by more than rounding, and say whether it did."""
    fell = after < before - 1e-6 * max(1, abs(before))
    if fell:
        warnings.warn(f"EM's objective fell from {before:.6g} to {after:.6g}", stacklevel=2)
    return fell
