"""What a system is told of speech with articulography."""

from typing import Any, NotRequired, TypedDict

from hybrid_ssm.formats.audio.channels import AudioChannel


class EMADescription(TypedDict):
    """The datamodule mocha gives this description."""

    channels: list[str]  # of the positions
    front_end: dict[str, Any]  # the settings of `MFCC`
    ssl: dict[str, Any] | None  # those of `SelfSupervised`, with the size and mark of its weights
    phones: list[str]
    audio_channel: NotRequired[AudioChannel]
    label_tier: NotRequired[str | None]
    bandwidth: NotRequired[float]  # Hz, up to which the audio really goes
    folds: NotRequired[int]  # of the validation utterances, if these are cross-fitted
    references: NotRequired[list[list[float]] | None]  # where the coils on the head are held, in mm
