"""What a system is told of speech with articulography."""

from typing import Any, TypedDict


class EMADescription(TypedDict):
    """The datamodule mocha gives this description."""

    channels: list[str]  # of the positions
    front_end: dict[str, Any]  # the settings of `MFCC`
    ssl: dict[str, Any] | None  # those of `SelfSupervised`, with the size and mark of its weights
    phones: list[str]
