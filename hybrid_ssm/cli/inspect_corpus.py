"""A description of a folder of recordings, with all that is wrong in it."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from hybrid_ssm.cli.inspect_file import audio_faults, read_sound
from hybrid_ssm.data.ema.shifts import describe_shifts, find_shifts, mean_position
from hybrid_ssm.data.folders import Recording, find_files, find_recordings
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.formats.articulography.reader import Articulation, Articulograph, read_articulation
from hybrid_ssm.formats.audio.raw import RAW_RATES
from hybrid_ssm.formats.labels.reader import read_labels

_NOTABLE, _REFUSED = 0.05, 0.5  # seconds of difference in length; the second is training's default


def describe_corpus(root: Path, articulograph: Articulograph) -> Iterator[str]:
    """Lines of text. After the last, one error names all that training would refuse."""
    raw = find_files(root, RAW_RATES)
    recordings, orphans = (
        ([Recording(p.relative_to(root).as_posix(), p, None, None) for p in raw], [])
        if raw
        else find_recordings(root)
    )
    survey = _Survey(articulograph, paired=any(r.articulation for r in recordings))
    for recording in tqdm(recordings, "Reading", leave=False, unit="file", disable=None):
        survey.add(recording)
    pairs = sum(bool(r.articulation) for r in recordings)
    yield (
        f"{len(recordings)} recordings, {survey.seconds / 60:.1f} minutes; {pairs} pairs with "
        f"articulography, {sum(bool(r.labels) for r in recordings)} with labels"
    )
    for line in survey.lines():
        yield from textwrap.wrap(line, 98, subsequent_indent="    ", break_on_hyphens=False)
    if errors := [*survey.errors, *(f"{path}: no audio of this stem" for path in orphans)]:
        raise InputError("\n".join(dict.fromkeys(errors)))


class _Survey:
    """What is kept of each recording, which is little, so that a corpus of any size fits."""

    def __init__(self, articulograph: Articulograph, paired: bool) -> None:
        self.articulograph, self.paired, self.seconds = articulograph, paired, 0.0
        self.forms: dict[str, Counter[str]] = defaultdict(Counter)
        self.phones: set[str] = set()
        self.channels: list[str] = []
        self.summaries: dict[str, np.ndarray] = {}  # each channel's mean, range and share lost
        self.faults: dict[str, list[str]] = defaultdict(list)
        self.errors: list[str] = []

    def add(self, recording: Recording) -> None:
        name, seconds = recording.name, np.nan
        with self._noting(recording.audio):
            samples, rate = read_sound(recording.audio)
            self.seconds += (seconds := len(samples) / rate)
            self.forms["audio"][f"{rate:g} Hz"] += 1
            for fault in audio_faults(samples):
                self.faults[fault].append(name)
            if self.paired and not recording.articulation:
                raise InputError("no articulography of this stem")
        if recording.articulation:
            with self._noting(recording.articulation):
                track = read_articulation(recording.articulation, self.articulograph)
                self._add_track(name, track, seconds)
        if recording.labels:
            with self._noting(recording.labels):
                segments = read_labels(recording.labels)
                self.phones |= {segment.phone for segment in segments}
                if segments[-1].end < seconds / 2 or segments[-1].end > seconds + _REFUSED:
                    self.faults["labels that end far from their audio's end"].append(name)

    def lines(self) -> Iterator[str]:
        for title, counts in self.forms.items():
            yield f"{title}: " + "; ".join(f"{form} ({count})" for form, count in counts.items())
        if self.phones:
            yield f"{len(self.phones)} phones: {' '.join(sorted(self.phones))}"
        if self.summaries:
            means, ranges, lost = np.stack(list(self.summaries.values()), 1)
            columns = zip(
                self.channels, mean_position(means), np.median(ranges, 0), lost.mean(0), strict=True
            )
            rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{c:.1%}"] for name, a, b, c in columns]
            yield from format_table([["channel", "mean (mm)", "range (mm)", "lost"], *rows]).split(
                "\n"
            )
            yield from self._shifts(means)
        for fault, names in self.faults.items():
            yield f"warning: {fault} in {len(names)}: {' '.join(names)}"

    def _add_track(self, name: str, track: Articulation, seconds: float) -> None:
        self.forms["articulography"][
            f"{track.kind}, {track.rate:.4g} Hz, read in {track.unit}"
        ] += 1
        self.channels = self.channels or track.moving
        if absent := [channel for channel in self.channels if channel not in track.channels]:
            raise InputError(f"it lacks {', '.join(absent)}, which the first recording has")
        chosen = [track.channels.index(channel) for channel in self.channels]
        positions = track.positions[:, chosen]
        lost = np.isnan(positions).mean(0)
        if lost.any():
            worst = "all coils" if lost.min() == lost.max() else self.channels[lost.argmax()]
            self.faults["dropouts"].append(f"{name} ({worst}, {lost.max():.1%})")
        if np.diff(track.times).max() > 2.5 / track.rate:
            self.faults["gaps in the times"].append(name)
        track.check_motion()
        self.summaries[name] = np.stack([mean_position(positions), track.ranges[chosen], lost])
        excess = track.times[-1] + 1 / track.rate - seconds
        if abs(excess) > _REFUSED:
            raise InputError(f"it lasts {track.times[-1]:.2f} s but its audio {seconds:.2f} s")
        if abs(excess) > _NOTABLE:
            fault = "a length mismatch of articulography against audio"
            self.faults[fault].append(f"{name} ({excess * 1000:+.0f} ms)")

    def _shifts(self, means: np.ndarray) -> Iterator[str]:
        shifts = find_shifts(means)
        if count := shifts.any(1).sum():
            yield f"warning: shifted coils in {count} recordings"
            yield from (
                f"  {line}" for line in describe_shifts(list(self.summaries), self.channels, shifts)
            )

    @contextmanager
    def _noting(self, path: Path) -> Iterator[None]:
        try:
            with naming(path):
                yield
        except InputError as error:
            self.errors.append(str(error))
