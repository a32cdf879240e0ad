"""The channels of a recording, one at a time, and which of them to enhance."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import holds_features
from hybrid_ssm.formats.audio.channels import AudioChannel, choose_channels, find_speech
from hybrid_ssm.formats.audio.raw import RAW, RAW_RATES, read_any_audio
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_channels, read_original


def each_channel(
    audio: Audio, chosen: AudioChannel, raw_rate: int
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Each channel's samples ``(N,)``, their rate, and whether to enhance them.

    That is true of the ``chosen`` channel, or if there is none, of all but a timecode.
    """
    if isinstance(audio, str | Path):
        if holds_features(path := Path(audio)):
            raise InputError("it holds features, from which no audio can be made")
        if path.suffix.lower() in RAW:
            raw_rate = RAW_RATES.get(path.suffix.lower(), raw_rate)
            yield read_any_audio(path, raw_rate, channel=chosen), raw_rate, True
            return
    start, rate, _ = read_channels(audio)
    wanted = choose_channels(start, rate, chosen or "mean", None, audio_name(audio))
    if chosen is None and len(wanted) > 1:
        with suppress(InputError):  # which says that they hold different talkers
            others = find_speech(start, rate).others
            wanted = [c for c in wanted if "timecode" not in others.get(c, "")]
    for column in range(start.shape[1]):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the speech seems to be in another channel")
            samples = read_original(audio, column + 1)[0]
        yield samples, rate, column in wanted
