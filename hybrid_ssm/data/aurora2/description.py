"""What a system is told of strings of digits."""

from typing import Any, NotRequired, TypedDict

from hybrid_ssm.formats.audio.channels import AudioChannel


class Aurora2Description(TypedDict):
    """The datamodule aurora2 gives this description."""

    front_end: dict[str, Any]  # the settings of `ETSI`
    words: list[str]  # those of the training split
    audio_channel: NotRequired[AudioChannel]
