"""How close the time constants and targets of a hidden dynamic model are to the true ones."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def deviation(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """``(n,)``: the mean absolute error of ``(P, n)`` in percent of the truth, its zeros aside."""
    ratios = np.divide(estimate, truth, out=np.ones_like(truth), where=truth != 0)
    return 100 * np.abs(ratios - 1).sum(0) / np.count_nonzero(truth, axis=0).clip(1)


def rescale(targets: np.ndarray, truth: np.ndarray, z0: np.ndarray) -> np.ndarray:
    """Scale each axis of ``targets (P, n)``, measured from their own start, to fit ``truth``.

    The scale about ``z0 (n,)`` is the one of least `deviation`, which is a weighted median.
    """
    usable = (targets != 0) & (truth != 0)
    ratios = np.divide(truth - z0, targets, out=np.zeros_like(truth), where=usable)
    weights = np.abs(np.divide(targets, truth, out=np.zeros_like(truth), where=usable))
    order = ratios.argsort(0)
    mass = np.take_along_axis(weights, order, 0).cumsum(0)
    middle = (mass >= mass[-1] / 2).argmax(0)
    return z0 + targets * np.take_along_axis(ratios, order, 0)[middle, np.arange(len(z0))]


def deviations(
    phi: np.ndarray, targets: np.ndarray, z0: np.ndarray, true: dict[str, np.ndarray], align: bool
) -> dict[str, float]:
    """The `deviation` of ``phi`` and ``targets (P, n)``, as far as ``true`` has them.

    A network that is learned along with the targets absorbs any order of the state's axes, and any
    scale of each about ``z0``. With ``align`` these are first chosen to fit the truth.
    """
    n = len(z0)
    # Column j of an estimate, set against axis i of the truth.
    i, j = np.divmod(np.arange(n * n), n)
    errors = {}
    if "phi" in true:
        errors["phi_deviation"] = deviation(phi[:, j], true["phi"][:, i])
    if "targets" in true:
        truth = true["targets"][:, i]
        estimate = rescale((targets - z0)[:, j], truth, z0[i]) if align else targets[:, j]
        errors["target_deviation"] = deviation(estimate, truth)
    costs = sum(errors.values(), np.zeros(n * n)).reshape(n, n)
    order = linear_sum_assignment(costs)[1] if align else np.arange(n)
    return {name: float(values[j == order[i]].mean()) for name, values in errors.items()}
