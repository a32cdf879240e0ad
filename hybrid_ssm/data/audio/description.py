"""What a system is told of a folder of audio."""

from typing import NotRequired, TypedDict

from hybrid_ssm.formats.audio.channels import AudioChannel


class AudioDescription(TypedDict):
    """The datamodule audio gives this description."""

    rate: int  # Hz
    audio_channel: NotRequired[AudioChannel]
