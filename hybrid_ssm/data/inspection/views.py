"""The arrays for a picture of a recording's audio against its coils."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.data.ema.corpus import Corpus
from hybrid_ssm.data.folders import Recording
from hybrid_ssm.data.inspection.reading import Reading
from hybrid_ssm.data.inspection.sound import Heard
from hybrid_ssm.data.inspection.timing import LAGS, agreement, changes
from hybrid_ssm.errors import InputError, naming

_PICTURES = 4  # of a corpus
_SECONDS = 12  # in a picture; in more, no lag would show


def recordings_to_draw(path: Path, reading: Reading) -> Iterator[tuple[Corpus, Recording]]:
    """Some from all over a folder, or the one that a file belongs to."""
    corpus = Corpus(path if path.is_dir() else path.parent, reading.ema, reading.exclude)
    if path.is_dir():
        chosen = corpus.pairs or corpus.recordings
        chosen = chosen[:: -(-len(chosen) // _PICTURES) or 1]
    else:
        chosen = [each for each in corpus.recordings if path in (each.audio, each.articulation)]
    if not chosen:
        raise InputError(f"{path}: --plot needs audio of this stem in the same folder")
    return ((corpus, recording) for recording in chosen)


def view(corpus: Corpus, recording: Recording, reading: Reading) -> dict[str, Any]:
    """The arguments of `plot_recording`."""
    with naming(recording.audio), warnings.catch_warnings(action="ignore"):  # told already
        try:
            heard = Heard.read(recording.audio, reading.audio_channel)
        except InputError:  # a picture of the channels is what helps to choose among them
            heard = Heard.read(recording.audio, "mean")
        sound = heard.channels[: round(_SECONDS * heard.rate)]
        shown = {"title": recording.name, "sound": sound, "rate": heard.rate, "used": heard.used}
        if not recording.articulation:
            return shown
        track = corpus.read(recording.articulation)
        early, moving = track.times < _SECONDS, track.moving
        coils: dict[str, dict[str, np.ndarray]] = {}
        for name, column in zip(track.channels, track.positions[early].T, strict=True):
            if name in moving and not np.isnan(column).all():
                coil, _, axis = name.rpartition("_")
                coils.setdefault(coil or name, {})[axis if coil else ""] = column
        shown |= {"times": track.times[early], "coils": coils}
        if heard.seconds > 1 and heard.samples.any():
            shown["agreement"] = LAGS, agreement([changes(heard.power(), track, moving)])
    return shown
