"""Formant tracks, and Praat's file for them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hybrid_ssm.files import atomic_write
from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.formats.track import Track


@dataclass(frozen=True)
class FormantTrack(Track):
    """A `Track` with a frame at the middle of every ``shift`` seconds.

    It also has ``bandwidths (T, channels)`` in Hz, and the ``power (T,)`` of the voice, which is 0
    in the frames where nothing was measured.
    """

    bandwidths: np.ndarray = field(kw_only=True)
    power: np.ndarray = field(kw_only=True)
    shift: float = field(kw_only=True)

    def save(self, path: Path | str, audio: Audio | None = None) -> None:
        """As `Track.save`, or as .Formant, a short text file of Praat's."""
        if Path(path).suffix.lower() != ".formant":
            super().save(path, audio)
            return
        frames, count = self.means.shape
        domain = 0, frames * self.shift, frames, self.shift, self.times[0], count
        pairs = np.stack([self.means, self.bandwidths], 2).reshape(frames, -1)
        with atomic_write(path) as file:
            file.write(b'File type = "ooTextFile"\nObject class = "Formant 2"\n\n')
            np.savetxt(file, domain, "%.12g")
            table = np.column_stack([self.power, np.full(frames, count), pairs])
            np.savetxt(file, table, "%.9g", "\n")
