"""A folder of recordings, and how each of them is read: its partners, its coils and its axes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.data.ema.head import (
    bite_plane_pose,
    coil_motion,
    coil_points,
    moving_references,
    remove_head_motion,
    usual_pose,
)
from hybrid_ssm.data.folders import Recording, Selection, find_labels, find_recordings, listing
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.bandwidth import bandwidth
from hybrid_ssm.formats.articulography import ndi
from hybrid_ssm.formats.articulography.channels import is_reference
from hybrid_ssm.formats.articulography.reader import Articulograph, read_articulation
from hybrid_ssm.formats.articulography.recording import STILL, Articulation
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.formats.labels.reader import read_labels

_SAMPLED = 12  # recordings that stand for the corpus
_FRAMES = 100  # of each of them


class Corpus:
    """The files under ``root``; with ``wanted``, only those whose name and audio it accepts.

    ``template (K, 3)`` is where an earlier training held the reference coils.
    """

    def __init__(
        self,
        root: Path,
        ema: Articulograph,
        exclude: Selection = None,
        template: Sequence[Sequence[float]] | None = None,
        wanted: Callable[[str, Path], bool] | None = None,
    ) -> None:
        self.root, self.ema, self.exclude, self._trained = root, ema, exclude, template
        recordings, orphans = find_recordings(root, exclude, ["articulation"])
        if wanted:
            recordings, orphans = [r for r in recordings if wanted(r.name, r.audio)], []
        plate = ema.bite_plane and Path(ema.bite_plane).resolve()

        def is_plate(path: Path | None) -> bool:
            return bool(plate and path and path.resolve() == plate)

        self.recordings = [each for each in recordings if not is_plate(each.articulation)]
        self.pairs = [each for each in self.recordings if each.articulation]
        self.orphans = [path for path in orphans if not is_plate(path)]

    def left_out(self) -> list[str]:
        """A line for each kind of file that has no partner."""
        unpaired = [each.audio for each in self.recordings if not each.articulation]
        kinds = {"articulography": unpaired, "audio": self.orphans}
        return [
            f"left out, having no {partner} of the same stem: "
            + listing([path.relative_to(self.root).as_posix() for path in paths])
            for partner, paths in kinds.items()
            if paths
        ]

    def read(self, path: Path) -> Articulation:
        """A recording, without its head motion if the references are named."""
        track, template = read_articulation(path, self.ema), self.template
        if template is None:
            return track
        with naming(path):
            return remove_head_motion(track, self.ema.references or [], template)

    def labels(
        self, recording: Recording, tier: str | None, inventory: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Its ``labels`` (the file) and ``segments``, or else the ``label_fault``; None if none.

        Most models use no labels, so a fault is kept for those that do.
        """
        paths, fault = self._label_files
        path, segments = paths.get(recording.audio), None
        try:
            segments = read_labels(path, tier, inventory) if path else None
        except InputError as error:
            fault = str(error)
        return {"labels": path and str(path), "segments": segments, "label_fault": fault}

    @cached_property
    def template(self) -> np.ndarray | None:
        """Where ``(K, 3)`` the references are held: as the bite plane has them, or as is usual."""
        references, plate = self.ema.references, self.ema.bite_plane
        if not references:
            return None
        if plate and (self._trained is None or Path(plate).exists()):
            return _bite_plane(self.ema)
        if self._trained is not None:
            return np.array(self._trained)
        with naming(self.root):
            return usual_pose(coil_points(self._glimpse(), references))

    @cached_property
    def channels(self) -> list[str]:
        """Those to learn by default, as the first good recording has them."""
        _ = self.template
        for recording in self.pairs:
            try:
                assert recording.articulation
                return self.read(recording.articulation).moving
            except InputError:
                continue  # reported with the other bad files
        return []

    def head_motion(self) -> tuple[list[str], str] | None:
        """As `find_head_motion`, over the corpus, if no references are named."""
        try:
            return None if self.ema.references else find_head_motion(self._glimpse())
        except InputError:
            return None

    def bandwidth(self, rate: int, channel: AudioChannel) -> float:
        """The frequency in Hz up to which its audio usually goes, when read at ``rate``."""
        with warnings.catch_warnings(action="ignore"):  # the files have been read before
            bands = [bandwidth(read_audio(r.audio, rate, channel), rate) for r in self._sample]
        return float(np.median(bands))

    @property
    def _sample(self) -> list[Recording]:
        return self.pairs[:: -(-len(self.pairs) // _SAMPLED) or 1]

    def _glimpse(self) -> Articulation:
        """Frames from all over the corpus as one recording, in which the head's moves all show."""
        tracks, fault = [], InputError(f"{self.root}: no articulography here")
        for recording in self._sample:
            try:
                assert recording.articulation
                with warnings.catch_warnings(action="ignore"):  # they come with the real reading
                    track = read_articulation(recording.articulation, self.ema)
            except InputError as error:
                fault = error
                continue
            step = 1 + len(track.times) // _FRAMES
            tracks.append(replace(track, positions=track.positions[::step].copy()))
        if not tracks:
            raise fault
        positions = np.vstack([t.positions for t in tracks if t.channels == tracks[0].channels])
        return replace(tracks[0], times=np.arange(len(positions)), positions=positions)

    @cached_property
    def _label_files(self) -> tuple[dict[Path, Path], str | None]:
        try:
            return find_labels([r.audio for r in self.recordings], self.root, self.exclude), None
        except InputError as error:
            return {}, str(error)


def read_alone(path: Path, ema: Articulograph) -> Articulation:
    """As `Corpus.read`, of a file that is its own corpus."""
    track = read_articulation(path, ema)
    if not ema.references:
        return track
    with naming(path):
        template = (
            _bite_plane(ema) if ema.bite_plane else usual_pose(coil_points(track, ema.references))
        )
        return remove_head_motion(track, ema.references, template)


def _bite_plane(ema: Articulograph) -> np.ndarray:
    assert ema.bite_plane and ema.references and ema.bite_coils
    track = read_articulation(Path(ema.bite_plane), ema)
    with naming(ema.bite_plane):
        return bite_plane_pose(track, ema.references, ema.bite_coils)


def find_head_motion(track: Articulation) -> tuple[list[str], str] | None:
    """The coils that seem to be fixed to a moving head, and the warning to give; or None."""
    coils = [name for name, columns in track.coils.items() if len(columns) == 3]
    if not coils:
        return None
    points, uncorrected = coil_points(track, coils), track.kind == ndi.KIND
    body, amount = moving_references(points, uncorrected)
    advice = "give three or more coils on the head as data.ema.references"
    if names := [coils[k] for k in body]:
        seen = f"{', '.join(names)} move as one body, by {amount:.1f} mm RMS"
        return names, f"head motion is in the positions, since {seen}: {advice}"
    motion = coil_motion(points)
    named = [coils[k] for k, mm in motion.items() if is_reference(f"{coils[k]}_x") and mm > STILL]
    if named:
        return [], f"head motion may be in the positions, since {named[0]} moves: {advice}"
    if uncorrected and sum(mm < STILL / 4 for mm in motion.values()) < 3:
        return [], f"NDI Wave leaves head motion in the positions; unless it is removed, {advice}"
    return None
