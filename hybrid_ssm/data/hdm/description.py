"""What a system is told of observations with their phones."""

from typing import Any, NotRequired, TypedDict

from hybrid_ssm.formats.audio.channels import AudioChannel


class Resonances(TypedDict):
    """The first channels are LPC cepstra, and the state is frequencies and then bandwidths."""

    cepstra: int
    ceiling: float  # Hz: the top of the band of linear prediction
    band: float  # Hz: the top of what the recordings hold
    scale: float  # the talker's formants over a man's


class HDMDescription(TypedDict):
    """The datamodule hdm gives this description."""

    phones: list[str]
    manners: list[str]  # each phone's manner of articulation
    channels: int  # the size of an observation
    front_end: dict[str, Any] | None  # the settings of `MFCC`; tokens have none
    z0: list[float]  # the state before an utterance
    centre: list[float]  # what the networks take from the state
    start: dict[str, Any]  # starting values of parameters, by name
    true: dict[str, Any]  # their true values, where the data are simulated
    audio_channel: NotRequired[AudioChannel]
    resonances: NotRequired[Resonances]
