"""What a system is told of the runs of a time series."""

from typing import Any, NotRequired, TypedDict


class SeriesDescription(TypedDict):
    """The datamodule series gives this description."""

    channels: list[str]
    states: int  # the size of the observed state, or 0
    regimes: int  # their number, or 0
    truth: NotRequired[dict[str, Any]]  # a simulation's parameters
    guess: NotRequired[dict[str, Any]]  # and where its learning starts
