"""What every articulography parser returns: columns, and as much about them as the file says."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Columns(NamedTuple):
    """``values (N, C)``, NaN where missing, from a file of the format ``kind``.

    The rest is None where the file does not say: ``times (N,)`` in seconds, ``rate`` in Hz, and
    ``unit`` as in `Articulograph`.
    """

    kind: str
    values: np.ndarray
    names: list[str] | None = None
    times: np.ndarray | None = None
    rate: float | None = None
    unit: str | None = None


def socket_names(numbers: Iterable[int]) -> list[str]:
    """``ch1_x, ch1_y, ch1_z, ch2_x ...``, for the formats that only number their coils."""
    return [f"ch{number}_{axis}" for number in numbers for axis in "xyz"]
