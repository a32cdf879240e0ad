"""Calling the kernel that differentiates the Kalman filters and smoothers, native/src/gradient/."""

import math
from contextlib import suppress
from typing import Any

import torch

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.models import PRIOR, SHAPES
from hybrid_ssm.native.operators import Tensors

_MOST_ALIKE = 64  # sequences in a job, whose means then stay in the cache
_MOST_STRIPES = 32  # each of which sums a gradient of its own by the weights


def gradients(
    x: Tensors, settings: Any, by: Tensors, wanted: list[str], alike: bool = False
) -> Tensors | None:
    """As `Operator.backward`, or None if even 32 digits are too few.

    The kernel works in float64, and then in pairs of float64 if that loses too many digits, as it
    does after a vague prior. ``x`` may hold the `Program` of a recorded ``f`` or ``h``.
    """
    B, threads = len(x["y"]), torch.get_num_threads()
    share = min(_MOST_ALIKE, math.ceil(B / threads)) if alike else 0
    programs = {name: value for name, value in x.items() if name[:2] in ("f_", "h_")}
    stripes = min(B, max(threads, min(_MOST_STRIPES, B // 8))) if programs else B
    shapes: dict[str, tuple[int, ...]] = {
        name: (stripes, len(x[name])) for name in ("f_weights", "h_weights") if name in x
    }
    for name in {"d" if name == "y" else name for name in wanted} - {*shapes}:
        if name == "d" and "y" in wanted:
            shapes[name] = x["y"].shape
        elif name in SHAPES:
            rank = len(SHAPES[name])
            rows = math.ceil(B / share) if alike and rank == 2 else B
            shapes[name] = rows, 1 if name in PRIOR else x[name].shape[1], *x[name].shape[-rank:]
        else:
            shapes[name] = B, *x[name].shape[1:]
    inputs = {name: x[name].double() for name in ("y", *SHAPES) if name in x} | programs
    inputs |= {f"by_{name}": value.double() for name, value in by.items()}
    inputs |= {name: x[name] for name in ("lengths", "rejected") if name in x}
    for wide in (False, True):
        found = {name: native.zeros(*shape) for name, shape in shapes.items()}
        outputs = {f"d_{name}": value for name, value in found.items()}
        flags = {"smooth": settings.smoothed, "alike": share, "stripes": stripes, "wide": wide}
        with suppress(NumericalError):
            native.run("kalman_gradient", "", **inputs, **flags, **outputs)
            found |= {name: found[name][:, 0] for name in PRIOR if name in found}
            return found | ({"y": -found["d"]} if "y" in wanted else {})
    return None
