"""Position files (.pos) of the Carstens AG500 and AG501."""

import re

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import Columns

SIGNATURE = b"AG50xDATA"

_FIELDS = 7  # x, y, z, two angles, the fit's residual, and a spare


def parse_carstens(content: bytes) -> Columns:
    """The positions ``ch1_x, ch1_y, ch1_z, ch2_x ...``. An empty socket's are NaN."""
    signed = content.startswith(SIGNATURE)
    start, coils, rate = _header(content) if signed else (0, 12, 200.0)
    kind = "Carstens AG501" if signed else "Carstens AG500"
    if len(content) <= start or (len(content) - start) % (4 * _FIELDS * coils):
        raise InputError(f"truncated or damaged: not whole frames of {coils} {kind} coils")
    frames = np.frombuffer(content, "<f4", offset=start).reshape(-1, coils, _FIELDS)
    with np.errstate(invalid="ignore"):
        positions = np.where(frames.any(2, keepdims=True), frames[..., :3], np.nan).astype(float)
    names = [f"ch{coil + 1}_{axis}" for coil in range(coils) for axis in "xyz"]
    return Columns(kind, positions.reshape(len(frames), -1), names, rate=rate, unit="mm")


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
