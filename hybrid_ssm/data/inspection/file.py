"""A description of one file, whatever it holds."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.data.ema.corpus import find_head_motion, read_alone
from hybrid_ssm.data.folders import LABELS
from hybrid_ssm.data.inspection.reading import Finding, Reading, to_paste
from hybrid_ssm.data.inspection.sound import Heard
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import fault_of, held_warnings, read_bytes
from hybrid_ssm.formats.articulography import carstens
from hybrid_ssm.formats.articulography.channels import coil_of
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.articulography.reader import Articulograph, parse_columns
from hybrid_ssm.formats.audio.containers import SIGNATURES, foreign_kind
from hybrid_ssm.formats.audio.raw import RAW_RATES
from hybrid_ssm.formats.labels.bundles import BUNDLES, bundle_kind, read_bundle
from hybrid_ssm.formats.labels.reader import read_labels
from hybrid_ssm.formats.labels.textgrid import BINARY_SIGNATURE, is_textgrid
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.formats.tables.est import is_est
from hybrid_ssm.formats.tables.htk import is_htk, read_htk
from hybrid_ssm.formats.tables.matrices import NPY_SIGNATURE, read_npz
from hybrid_ssm.text import read_text

_LISTED = 40  # phones


def is_checkpoint(path: Path) -> bool:
    """Whether this is a file that torch has saved."""
    head = _head(path) if path.is_file() else b""
    return head.startswith(b"PK\3\4") and b"data.pkl" in head


def describe_file(path: Path, reading: Reading) -> Iterator[Finding]:
    """The findings, the first of which says what kind of file it is."""
    suggested: dict[str, Any] = {}
    with held_warnings() as held, naming(path), np.errstate(all="ignore"):
        findings = list(_describe(path, reading, suggested))
    yield from findings
    yield from (f"warning: {fault}" for fault in dict.fromkeys(map(fault_of, held)))
    yield from to_paste(reading.settings() | suggested)


def _head(path: Path) -> bytes:
    with naming(path), path.open("rb") as file:
        return file.read(1024)


def _describe(path: Path, reading: Reading, suggested: dict[str, Any]) -> Iterator[Finding]:
    """The settings that the file calls for are put into ``suggested``."""
    head, suffix = _head(path), path.suffix.lower()
    if not head:
        raise InputError("it is empty")
    if head.startswith(b"PK\3\4"):
        yield from _arrays(path)
    elif head.startswith(matlab.SIGNATURE):
        yield from _columns(path, reading.ema, suggested)
        if recording := Mview.among(matlab.parse_matlab(read_bytes(path))):
            yield from _audio(path, reading, suggested) if recording.has_audio() else ()
            yield from _labels(path, reading) if recording.phones() else ()
    elif is_est(head) or head.startswith((NPY_SIGNATURE, carstens.SIGNATURE)):
        yield from _columns(path, reading.ema, suggested)
    elif head.startswith(SIGNATURES) or suffix in (*RAW_RATES, ".mp3"):
        yield from _audio(path, reading, suggested)
    elif head.startswith(BINARY_SIGNATURE):
        yield from _labels(path, reading)
    elif is_htk(head, path.stat().st_size):
        values, period, kind = read_htk(path)
        yield f"HTK {kind}, {len(values)} frames of {values.shape[1]} every {period * 1000:g} ms"
    elif suffix != ".pos" and foreign_kind(head):
        yield from _audio(path, reading, suggested)  # which names it, and the way out
    elif suffix != ".pos" and (labels := _text_labels(path, reading)):
        yield from labels
    else:
        yield from _columns(path, reading.ema, suggested)


def _audio(path: Path, reading: Reading, suggested: dict[str, Any]) -> Iterator[str]:
    heard = Heard.read(path, reading.audio_channel)
    count, peak = heard.channels.shape[1], 20 * np.log10(abs(heard.samples).max())
    yield (
        f"audio, {heard.form}, {count} channel{'s' * (count > 1)}, {heard.rate:g} Hz, "
        f"{heard.seconds:.2f} s, peak {peak:.1f} dBFS"
    )
    yield from (f"warning: {fault}" for fault in heard.faults())
    if heard.chosen:
        suggested["audio_channel"] = heard.chosen


def _text_labels(path: Path, reading: Reading) -> list[str]:
    """The findings of a text file if it holds labels, and else none."""
    text = read_text(path)
    if (kind := bundle_kind(text)) or path.suffix.lower() in BUNDLES:
        entries = [read_labels(path / name, reading.label_tier) for name in read_bundle(path)]
        seconds = sum(segments[-1].end for segments in entries)
        phones = [segment.phone for segments in entries for segment in segments]
        return [
            f"{kind}, {len(entries)} utterance{'s' * (len(entries) != 1)}"
            + f", {seconds:.2f} s" * math.isfinite(seconds),
            f"{len(phones)} segments of {len(set(phones))} phones: {' '.join(sorted(set(phones)))}",
        ]
    return _labels(path, reading) if is_textgrid(text) or path.suffix.lower() in LABELS else []


def _labels(path: Path, reading: Reading) -> list[str]:
    segments = read_labels(path, reading.label_tier)
    start, end = segments[0].start, segments[-1].end
    span = "without times" if math.isnan(end) else f"from {start:.3f} to {end:.3f} s"
    first = " ".join(segment.phone for segment in segments[:_LISTED])
    return [f"labels, {len(segments)} segments {span}", first + " ..." * (len(segments) > _LISTED)]


def _columns(path: Path, ema: Articulograph, suggested: dict[str, Any]) -> Iterator[Finding]:
    """As articulography if anything says that it is, and otherwise as the numbers that it holds."""
    kind, values, names, times, rate, _ = parse_columns(path)
    timed = times is not None or rate or any("time" in name.lower() for name in names or [])
    coils = path.suffix.lower() == ".ema" or any(
        name.lower().partition(" (")[0].endswith(("_x", "_y", "_z", "_py")) for name in names or []
    )
    if not (timed and coils) and ema == Articulograph():
        span = "" if times is None else f", from {times[0]:.3f} to {times[-1]:.3f} s"
        yield f"{kind}, {len(values)} rows of {values.shape[1]}{span}"
        yield _statistics(names or [str(i + 1) for i in range(values.shape[1])], values)
        if not timed:
            yield "To read it as articulography, give --data.ema.rate or --data.ema.unit."
        return
    track = read_alone(path, ema)
    seen = ~np.isnan(track.positions).all(0)
    dead = [coil for coil, columns in track.coils.items() if not seen[columns].any()]
    live = f", {len(track.coils) - len(dead)} of {len(track.coils)} coils live" if dead else ""
    yield (
        f"articulography, {track.kind}, {len(track.times)} frames at {track.rate:.4g} Hz, "
        f"{track.times[-1]:.2f} s, read in {track.unit}{live}"
    )
    shown = [i for i, name in enumerate(track.channels) if coil_of(name) not in dead]
    yield _statistics([track.channels[i] for i in shown], track.positions[:, shown], " (mm)")
    if dead:
        yield f"lost throughout: {' '.join(dead)}"
    yield f"{len(track.moving)} channels by default: {' '.join(track.moving)}"
    try:
        track.check_motion()
    except InputError as error:
        yield f"warning: {error}"
    if head_motion := not ema.references and find_head_motion(track):
        yield f"warning: {head_motion[1]}"
        suggested |= {"ema.references": head_motion[0]} if head_motion[0] else {}


def _statistics(names: list[str], values: np.ndarray, unit: str = "") -> Finding:
    rows = [["channel", *(f"{title}{unit}" for title in ("mean", "least", "most")), "missing"]]
    for name, column in zip(names, values.T, strict=True):
        seen = column[~np.isnan(column)]
        figures = [f"{f(seen):.2f}" if len(seen) else "" for f in (np.mean, np.min, np.max)]
        rows.append([name, *figures, f"{1 - len(seen) / len(column):.1%}"])
    return rows


def _arrays(path: Path) -> Iterator[str]:
    arrays = read_npz(path)
    yield f"NumPy archive, {len(arrays)} arrays"
    yield from (f"{name}: {array.dtype} {array.shape}" for name, array in arrays.items())
