"""From phone labels to a phone for each frame."""

import math
from collections.abc import Sequence

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.labels.reader import Segment

UNALIGNED = -1  # the phone of every frame, for a transcription without times
_OVERRUN = 0.1  # seconds by which labels may outlast the centre of the last frame


def phone_numbers(phones: Sequence[str], inventory: Sequence[str]) -> list[int]:
    """Each phone's place in the inventory."""
    numbers = {phone: number for number, phone in enumerate(inventory)}
    if unknown := [repr(phone) for phone in dict.fromkeys(phones) if phone not in numbers]:
        raise InputError(f"unknown phone {', '.join(unknown)}; the model has {' '.join(inventory)}")
    if not phones:
        raise InputError("the transcription holds no phones")
    return [numbers[phone] for phone in phones]


def label_frames(
    segments: Sequence[Segment], inventory: Sequence[str], times: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The transcription as numbers, and for frames at ``times (T,)`` the phone and its presence.

    A frame that no segment covers is marked absent, and has the phone before it, or the first.
    """
    said = phone_numbers([segment.phone for segment in segments], inventory)
    if math.isnan(segments[0].start):
        if len(said) > len(times):
            raise InputError(f"its {len(said)} phones do not fit into {len(times)} frames of audio")
        return said, np.full(len(times), UNALIGNED), np.ones(len(times), bool)
    starts, ends = np.array([segment[:2] for segment in segments]).T
    if ends.max() > times[-1] + _OVERRUN:
        raise InputError(
            f"the labels run to {ends.max():.2f} s, but the audio ends at {times[-1]:.2f} s"
        )
    places = (np.searchsorted(starts, times, "right") - 1).clip(0)
    covered = (times >= starts[places]) & (times <= ends[places])
    if not covered.any():
        raise InputError("the labels cover no frame of the audio")
    return said, np.array(said)[places], covered
