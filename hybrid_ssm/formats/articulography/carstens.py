"""Positions from the Carstens AG500 and AG501: .pos files, and their export as text."""

import re

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import Columns, socket_names

SIGNATURE = b"AG50xDATA"

_FIELDS = 7  # x, y, z, two angles, the fit's residual, and a spare
_SOCKETS = (8, 12, 16, 24)


def parse_carstens(content: bytes) -> Columns:
    """The positions ``ch1_x, ch1_y, ch1_z, ch2_x ...``. An empty socket's are NaN."""
    signed = content.startswith(SIGNATURE)
    start, coils, rate = _header(content) if signed else (0, 12, 200.0)
    kind = "Carstens AG501" if signed else "Carstens AG500"
    if len(content) <= start or (len(content) - start) % (4 * _FIELDS * coils):
        raise InputError(f"truncated or damaged: not whole frames of {coils} {kind} coils")
    frames = np.frombuffer(content, "<f4", offset=start).reshape(-1, coils, _FIELDS)
    return Columns(
        kind, _positions(frames), socket_names(range(1, coils + 1)), rate=rate, unit="mm"
    )


def carstens_text(header: list[str] | None, values: np.ndarray) -> Columns | None:
    """As `parse_carstens`, of a table ``(N, 7 coils)``; None if it is no such export.

    The text has no rate, so it gets the usual one of the model with that many sockets.
    """
    coils, rest = divmod(values.shape[1], _FIELDS)
    if rest or not coils:
        return None
    frames, numbers = values.reshape(-1, coils, _FIELDS), list(range(1, coils + 1))
    if header:
        firsts = [re.fullmatch(r"(?i)ch ?(\d{1,3})[-_. ]?x", name) for name in header[::_FIELDS]]
        if not all(firsts) or not all(name.lower().endswith("rms") for name in header[5::_FIELDS]):
            return None
        numbers = [int(first[1]) for first in firsts if first]
    # A residual is never negative, and an export of some sockets shows in its empty spares.
    elif (frames[..., 5] < 0).any() or not (coils in _SOCKETS or (frames[..., 6] == 0).all()):
        return None
    rate = (200.0 if coils == 12 else 250.0) if coils in _SOCKETS else None
    return Columns("Carstens text", _positions(frames), socket_names(numbers), rate=rate, unit="mm")


def _positions(frames: np.ndarray) -> np.ndarray:
    """``(N, 3 coils)`` of ``(N, coils, 7)``. All zeros stand for a coil that is not there."""
    with np.errstate(invalid="ignore"):
        positions = np.where(frames.any(2, keepdims=True), frames[..., :3], np.nan).astype(float)
    return positions.reshape(len(frames), -1)


def _header(content: bytes) -> tuple[int, int, float]:
    """Its length in bytes, the number of coils, and the rate."""
    opening = re.match(rb"AG50xDATA_V(\d{3})\s+(\d{1,9})\s", content)
    if not opening or int(opening[2]) < opening.end():
        raise InputError("a damaged AG501 header")
    if opening[1] not in (b"002", b"003"):
        raise InputError(f"AG501 format V{opening[1].decode()} is not known; V002 and V003 are")
    head = content[: int(opening[2])]
    coils = re.search(rb"NumberOfChannels=([1-9]\d{0,2})\b", head)
    rate = re.search(rb"SamplingFrequencyHz=([1-9]\d{0,5}(\.\d+)?)\b", head)
    if opening[1] == b"003" and not (coils and rate):
        raise InputError("the AG501 header lacks NumberOfChannels or SamplingFrequencyHz")
    return int(opening[2]), int(coils[1]) if coils else 16, float(rate[1]) if rate else 250.0
