"""What a system is told of a folder of audio."""

from typing import TypedDict


class AudioDescription(TypedDict):
    """The datamodule audio gives this description."""

    rate: int  # Hz
