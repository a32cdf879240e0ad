"""A description of one file, whatever it holds."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from hybrid_ssm.data.folders import LABELS
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.articulography import carstens
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.articulography.reader import Articulograph, parse_columns, read_articulation
from hybrid_ssm.formats.audio.raw import RAW_RATES, read_any_audio
from hybrid_ssm.formats.audio.reader import read_original
from hybrid_ssm.formats.labels.bundles import bundle_kind, read_bundle
from hybrid_ssm.formats.labels.reader import read_labels
from hybrid_ssm.formats.labels.textgrid import is_textgrid
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.formats.tables.est import is_est
from hybrid_ssm.formats.tables.htk import is_htk, read_htk
from hybrid_ssm.formats.tables.matrices import NPY_SIGNATURE, read_npz
from hybrid_ssm.text import LARGEST_TEXT, decode

_CONTAINERS = (
    b"RIFF",
    b"RIFX",
    b"RF64",
    b"NIST",
    b"fLaC",
    b"FORM",
    b"OggS",
    b"ID3",
    b".snd",
    b"caff",
)
_LISTED = 40  # rows of a table, or phones


def describe_file(path: Path, articulograph: Articulograph) -> Iterator[str]:
    """Lines of text, the first of which says what kind of file it is."""
    with naming(path), np.errstate(all="ignore"):
        with path.open("rb") as file:
            head, size = file.read(1024), path.stat().st_size
        if not head:
            raise InputError("it is empty")
        if head.startswith(b"PK\3\4"):
            yield from _checkpoint(path) if b"data.pkl" in head else _arrays(path)
        elif head.startswith(matlab.SIGNATURE):
            yield from _matlab(path, articulograph)
        elif is_est(head) or head.startswith((NPY_SIGNATURE, carstens.SIGNATURE)):
            yield from _columns(path, articulograph)
        elif head.startswith(_CONTAINERS) or path.suffix.lower() in (*RAW_RATES, ".mp3", ".w64"):
            yield from _audio(path)
        elif is_htk(head, size):
            values, period, kind = read_htk(path)
            frames, size = values.shape
            yield f"HTK {kind}, {frames} frames of {size} every {period * 1000:g} ms"
        elif path.suffix.lower() == ".pos":
            yield from _columns(path, articulograph)
        else:
            yield from _text(path, articulograph)


def read_sound(path: Path) -> tuple[np.ndarray, float]:
    """Samples and their rate, from audio with a header or without."""
    rate = RAW_RATES.get(path.suffix.lower())
    return (read_any_audio(path, rate), rate) if rate else read_original(path)


def audio_faults(samples: np.ndarray) -> list[str]:
    """What is suspect in ``samples (N,)``."""
    if samples.min() == samples.max():
        return ["only silence"]
    clipped = np.count_nonzero((abs(samples) > 0.999) & (abs(samples) <= 1))
    return ["clipped audio"] if clipped > 1e-3 * len(samples) else []


def _audio(path: Path) -> Iterator[str]:
    samples, rate = read_sound(path)
    try:
        info = soundfile.info(path)
        form = f"{info.format} {info.subtype}, {info.channels} channel{'s' * (info.channels > 1)}, "
    except (soundfile.LibsndfileError, TypeError):
        form = ""
    peak = 20 * np.log10(abs(samples).max())
    yield f"audio, {form}{rate:g} Hz, {len(samples) / rate:.2f} s, peak {peak:.1f} dBFS"
    yield from (f"warning: {fault}" for fault in audio_faults(samples))


def _text(path: Path, articulograph: Articulograph) -> Iterator[str]:
    content = read_bytes(path)
    try:
        text = decode(content)
    except InputError:
        if len(content) > LARGEST_TEXT:
            raise
        raise InputError("not text, and it has no header that says what it holds") from None
    if bundle_kind(text):
        entries = [read_labels(path / name) for name in read_bundle(path)]
        seconds = sum(segments[-1].end for segments in entries)
        yield f"HTK MLF, {len(entries)} utterances" + f", {seconds:.2f} s" * math.isfinite(seconds)
        yield _inventory([segment.phone for segments in entries for segment in segments])
    elif is_textgrid(text) or path.suffix.lower() in LABELS:
        yield from _labels(path)
    else:
        yield from _columns(path, articulograph)


def _labels(path: Path) -> Iterator[str]:
    segments = read_labels(path)
    start, end = segments[0].start, segments[-1].end
    span = "without times" if math.isnan(end) else f"from {start:.3f} to {end:.3f} s"
    yield f"labels, {len(segments)} segments {span}"
    yield " ".join(segment.phone for segment in segments[:_LISTED]) + " ..." * (
        len(segments) > _LISTED
    )


def _inventory(phones: list[str]) -> str:
    return f"{len(phones)} segments of {len(set(phones))} phones: {' '.join(sorted(set(phones)))}"


def _matlab(path: Path, articulograph: Articulograph) -> Iterator[str]:
    yield from _columns(path, articulograph)
    if recording := Mview.among(matlab.parse_matlab(read_bytes(path))):
        yield from _audio(path)
        yield from _labels(path) if recording.phones() else ()


def _columns(path: Path, articulograph: Articulograph) -> Iterator[str]:
    """As articulography if anything says that it is, and otherwise as the numbers that it holds."""
    kind, values, names, times, rate, _ = parse_columns(path)
    timed = times is not None or rate or any(n.lower().startswith("time") for n in names or [])
    coils = path.suffix.lower() == ".ema" or any(
        name.lower().partition(" (")[0].endswith(("_x", "_y", "_z", "_py")) for name in names or []
    )
    if not (timed and coils) and articulograph == Articulograph():
        span = "" if times is None else f", from {times[0]:.3f} to {times[-1]:.3f} s"
        yield f"{kind}, {len(values)} rows of {values.shape[1]}{span}"
        yield from _statistics(names or [str(i + 1) for i in range(values.shape[1])], values)
        if not timed:
            yield "To read it as articulography, give --data.ema.rate or --data.ema.unit."
        return
    track = read_articulation(path, articulograph)
    yield (
        f"articulography, {track.kind}, {len(track.times)} frames at {track.rate:.4g} Hz, "
        f"{track.times[-1]:.2f} s, read in {track.unit}"
    )
    yield from _statistics(track.channels, track.positions, " (mm)")
    yield f"{len(track.moving)} channels by default: {' '.join(track.moving)}"
    try:
        track.check_motion()
    except InputError as error:
        yield f"warning: {error}"


def _statistics(names: list[str], values: np.ndarray, unit: str = "") -> list[str]:
    rows = [["channel", *(f"{title}{unit}" for title in ("mean", "least", "most")), "missing"]]
    for name, column in zip(names, values.T, strict=True):
        seen = column[~np.isnan(column)]
        figures = [f"{f(seen):.2f}" if len(seen) else "" for f in (np.mean, np.min, np.max)]
        rows.append([name, *figures, f"{1 - len(seen) / len(column):.1%}"])
    return format_table(rows).split("\n")


def _arrays(path: Path) -> Iterator[str]:
    arrays = read_npz(path)
    yield f"NumPy archive, {len(arrays)} arrays"
    yield from (f"{name}: {array.dtype} {array.shape}" for name, array in arrays.items())


def _checkpoint(path: Path) -> Iterator[str]:
    from hybrid_ssm.training.checkpoint import load

    system = load(path)
    yield f"checkpoint of a {system.name} model"
    yield ", ".join(f"{key} {value}" for key, value in system.settings.items())
    yield f"trained on {system.data.get('root') or system.data.get('name')}"
    if channels := system.description.get("channels"):
        yield f"channels: {' '.join(channels)}"
    yield from (
        f"{key}: {value:.4g}" for key, value in system.scores.items() if key.count("/") == 1
    )
