"""A description of a folder of recordings, with all that is wrong in it."""

import glob
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from hybrid_ssm.data.ema.corpus import Corpus
from hybrid_ssm.data.ema.lengths import MAX_MISMATCH, check_length, check_shortfalls
from hybrid_ssm.data.ema.shifts import describe_shifts, find_shifts, mean_position
from hybrid_ssm.data.ema.trajectories import require_channels
from hybrid_ssm.data.folders import Recording, find_files, listing
from hybrid_ssm.data.inspection.guesses import guess_settings
from hybrid_ssm.data.inspection.reading import Finding, Reading, to_paste
from hybrid_ssm.data.inspection.sound import Heard
from hybrid_ssm.data.inspection.timing import agreement, changes, clear_lag
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import fault_of, held_warnings
from hybrid_ssm.formats.articulography.recording import Articulation
from hybrid_ssm.formats.audio.raw import RAW_RATES

_NOTABLE = 0.05  # seconds of difference in length
_LATE = 0.06  # seconds; sound follows the coils by less
_TIMED_FRAMES = 20_000  # that the lag is measured on


def describe_corpus(root: Path, reading: Reading) -> Iterator[Finding]:
    """The findings. After the last, one error names all that training would refuse."""
    if raw := find_files(root, RAW_RATES):
        corpus, recordings = None, [Recording(p.stem, p, None, None) for p in raw]
    else:
        corpus = Corpus(root, reading.ema, reading.exclude)
        recordings = corpus.recordings
    survey = _Survey(corpus, reading)
    for recording in tqdm(recordings, "Reading", leave=False, unit="file", disable=None):
        survey.add(recording)
    seconds, pairs = survey.seconds, len(corpus.pairs) if corpus else 0
    length = f"{seconds / 60:.1f} minutes" if seconds >= 60 else f"{seconds:.1f} s"
    yield (
        f"{len(recordings)} recording{'s' * (len(recordings) != 1)}, {length}; "
        f"{pairs} pair{'s' * (pairs != 1)} with articulography, {survey.labelled} with labels"
    )
    yield from survey.findings()
    yield from to_paste({"root": str(root)} | reading.settings() | survey.suggestions())
    if survey.errors:
        raise InputError("\n".join(dict.fromkeys(survey.errors)))


class _Survey:
    """What is kept of each recording, which is little, so that a corpus of any size fits."""

    def __init__(self, corpus: Corpus | None, reading: Reading) -> None:
        self.corpus, self.reading, self.seconds, self.labelled = corpus, reading, 0.0, 0
        self.channels = corpus.channels if corpus else []
        self.head_motion = corpus.head_motion() if corpus else None
        self.forms: dict[str, Counter[str]] = defaultdict(Counter)
        self.audio_channels: set[int] = set()
        self.phones: set[str] = set()
        self.summaries: dict[str, np.ndarray] = {}  # each channel's mean, range and share lost
        self.shortfalls: dict[str, float] = {}
        self.changes: list[np.ndarray] = []
        self.faults: dict[str, dict[str, None]] = defaultdict(dict)  # each with its recordings
        self.label_faults: list[str] = []
        self.errors: list[str] = []
        self.refused: list[Recording] = []

    def add(self, recording: Recording) -> None:
        heard, errors = None, len(self.errors)
        with self._noting(recording.name, recording.audio):
            heard = Heard.read(recording.audio, self.reading.audio_channel)
            self._add_audio(recording.name, heard)
        if self.corpus and recording.articulation:
            with self._noting(recording.name, recording.articulation):
                self._add_track(recording.name, self.corpus.read(recording.articulation), heard)
        if self.corpus:
            with self._noting(recording.name, recording.audio):
                labels = self.corpus.labels(recording, self.reading.label_tier)
                self._add_labels(recording.name, labels, heard)
        if len(self.errors) > errors:
            self.refused.append(recording)

    def findings(self) -> Iterator[Finding]:
        for title, counts in self.forms.items():
            yield f"{title}: " + "; ".join(f"{form} ({count})" for form, count in counts.items())
        if self.phones:
            yield f"{len(self.phones)} phones: {' '.join(sorted(self.phones))}"
        if self.summaries:
            yield from self._coils()
        for fault, names in self.faults.items():
            yield f"warning: in {len(names)}, {fault}: {listing(list(names), 24)}"
        if faults := list(dict.fromkeys(self.label_faults)):
            yield f"warning: {len(faults)} fault(s) in labels, which stop only a model of phones"
            yield from (f"  {fault}" for fault in faults[:8])
        if self.corpus and (self.corpus.pairs or self.corpus.orphans):
            yield from (f"warning: {line}" for line in self.corpus.left_out())
            if not self.corpus.pairs:
                self.errors.append(f"{self.corpus.root}: no audio has articulography of its stem")
            try:
                if line := check_shortfalls(self.shortfalls):
                    yield f"warning: {line}"
            except InputError as error:
                self.errors.append(f"{self.corpus.root}: {error}")
        if self.head_motion:
            yield f"warning: {self.head_motion[1]}"

    def suggestions(self) -> dict[str, Any]:
        """The settings that the findings call for."""
        settings: dict[str, Any] = {}
        if len(self.audio_channels) == 1:
            settings["audio_channel"] = min(self.audio_channels)
        if self.head_motion and self.head_motion[0]:
            settings["ema.references"] = self.head_motion[0]
        if not (self.corpus and self.errors):
            return settings
        if 0 < len(self.refused) < len(self.corpus.recordings) / 2:
            given = self.reading.exclude
            patterns = [given] if isinstance(given, str) else given or []
            names = (glob.escape(recording.name) for recording in self.refused)
            return settings | {"exclude": [*patterns, *(f"./{name}" for name in names)]}
        for pair in self.corpus.pairs[len(self.corpus.pairs) // 2 :][:1]:
            with self._noting(pair.name, pair.audio):
                seconds = Heard.read(pair.audio, "mean").seconds
                settings |= guess_settings(pair.articulation or Path(), self.reading.ema, seconds)
        return settings

    def _add_audio(self, name: str, heard: Heard) -> None:
        self.seconds += heard.seconds
        count = heard.channels.shape[1]
        self.forms["audio"][f"{heard.rate:g} Hz" + f", {count} channels" * (count > 1)] += 1
        self.audio_channels.update([heard.chosen] if heard.chosen else [])
        for fault in heard.faults():
            self.faults[fault][name] = None

    def _add_track(self, name: str, track: Articulation, heard: Heard | None) -> None:
        form = f"{track.kind}, {track.rate:.4g} Hz, read in {track.unit}"
        self.forms["articulography"][form] += 1
        chosen = require_channels(track, self.channels)
        positions = track.positions[:, chosen]
        lost = np.isnan(positions).mean(0)
        if lost.any():
            worst = "all coils" if lost.min() == lost.max() else self.channels[lost.argmax()]
            self.faults["dropouts"][f"{name} ({worst}, {lost.max():.1%})"] = None
        if np.diff(track.times).max() > 2.5 / track.rate:
            self.faults["gaps in the times"][name] = None
        track.check_motion()
        self.summaries[name] = np.stack([mean_position(positions), track.ranges[chosen], lost])
        if not heard:
            return
        self.shortfalls[name] = check_length(track, heard.seconds)
        if _NOTABLE < abs(excess := 1 / track.rate - self.shortfalls[name]) <= MAX_MISMATCH:
            fault = "a length mismatch of articulography against audio"
            self.faults[fault][f"{name} ({excess * 1000:+.0f} ms)"] = None
        if (
            sum(map(len, self.changes)) < _TIMED_FRAMES
            and heard.seconds > 1
            and heard.samples.any()
        ):
            self.changes.append(changes(heard.power(), track, self.channels))

    def _add_labels(self, name: str, labels: dict[str, Any], heard: Heard | None) -> None:
        self.labelled += bool(labels["labels"])
        if labels["label_fault"]:
            self.label_faults.append(labels["label_fault"])
        if segments := labels["segments"]:
            self.phones |= {segment.phone for segment in segments}
            end = segments[-1].end
            if heard and (end < heard.seconds / 2 or end > heard.seconds + MAX_MISMATCH):
                self.faults["labels that end far from their audio's end"][name] = None

    def _coils(self) -> Iterator[Finding]:
        means, ranges, lost = np.stack(list(self.summaries.values()), 1)
        figures = mean_position(means), np.median(ranges, 0), lost.mean(0)
        columns = zip(self.channels, *figures, strict=True)
        rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{c:.1%}"] for name, a, b, c in columns]
        yield [["channel", "mean (mm)", "range (mm)", "lost"], *rows]
        if self.channels and self.channels[0].startswith("ch") and self.channels[0][2].isdecimal():
            yield "The coils have only numbers. To name those to learn: --data.ema.names '{4: tt}'"
        shifts = find_shifts(means)
        moving_head = self.head_motion and self.head_motion[0]  # which shifts every coil
        if not moving_head and (count := shifts.any(1).sum()):
            yield f"warning: shifted coils in {count} recordings"
            lines = describe_shifts(list(self.summaries), self.channels, shifts)
            yield from (f"  {line}" for line in lines)
        lag = clear_lag(agreement(self.changes)) if self.changes else None
        if lag and abs(lag) > _LATE:
            side = "after" if lag > 0 else "before"
            yield f"warning: the sound changes about {1000 * abs(lag):.0f} ms {side} the coils move"

    @contextmanager
    def _noting(self, name: str, path: Path) -> Iterator[None]:
        """Keep the error and the warnings of reading a file."""
        with held_warnings() as held, np.errstate(all="ignore"):
            try:
                with naming(path):
                    yield
            except InputError as error:
                self.errors.append(str(error))
        for warning in held:
            self.faults[fault_of(warning)][name] = None
