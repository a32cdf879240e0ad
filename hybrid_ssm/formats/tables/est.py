"""Track files of the Edinburgh Speech Tools."""

import re
from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import atomic_write
from hybrid_ssm.formats.tables.cells import read_cells
from hybrid_ssm.formats.tables.layout import Layout
from hybrid_ssm.text import decode

_END = re.compile(rb"EST_Header_End[ \t]*\r?\n?", re.IGNORECASE)


def is_est(content: bytes) -> bool:
    """Whether this starts like an EST file, in any encoding."""
    return b"est_file" in content[:400].replace(b"\0", b"").lower()


def parse_est(content: bytes) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Times ``(N,)``, channel names, and values ``(N, channels)`` with NaN in the breaks."""
    end = _END.search(content)
    binary = end and re.search(rb"(?i)DataType\s+binary", content[: end.start()])
    text = decode(content[: end.end()] if end and binary else content)
    header, start = _header(text)
    frames, count, texts = (
        _size(header, key) for key in ("NumFrames", "NumChannels", "NumAuxChannels")
    )
    # The flag is there whenever the key is, even if it says false.
    first = 2 if "breakspresent" in header else 1
    if end and binary:
        rows = _binary_rows(content[end.end() :], frames, first + count, header.get("byteorder"))
    else:
        rows = _text_rows(text, start, frames, first + count, texts)
    channels = [header.get(f"channel_{i}") or f"track{i}" for i in range(count)]
    broken = (rows[:, 1:first] == 0).any(1, keepdims=True)
    return rows[:, 0], channels, np.where(broken, np.nan, rows[:, first:])


def _header(text: str) -> tuple[dict[str, str], int]:
    """Its values under their keys in lower case, and its length in characters."""
    header = {"numauxchannels": "0"}
    for line in re.finditer(r"\S.*\n?", text):
        key, *value = line[0].split(None, 1)
        if key.lower() == "est_header_end":
            if header.get("est_file", "").lower() != "track":
                raise InputError("an EST file, but not a Track")
            return header, line.end()
        header[key.lower()] = "".join(value).strip()
    raise InputError("truncated: the EST header has no end")


def _size(header: dict[str, str], key: str) -> int:
    value = header.get(key.lower(), "")
    if not re.fullmatch("[0-9]{1,12}", value) or not (int(value) or key == "NumAuxChannels"):
        raise InputError(f"the EST header needs {key}, a number above 0")
    return int(value)


def _binary_rows(body: bytes, frames: int, width: int, byte_order: str | None) -> np.ndarray:
    # A few stray bytes may follow, such as a line end, but not another frame.
    if not 0 <= len(body) - 4 * frames * width < 4 * width:
        held = len(body) / (4 * width)
        raise InputError(f"truncated or damaged: {held:g} frames, but its header says {frames}")
    order = ">" if byte_order in ("10", "MSB", "big") else "<"
    with np.errstate(invalid="ignore"):
        return (
            np.frombuffer(body, f"{order}f4", frames * width).reshape(frames, width).astype(float)
        )


def _text_rows(text: str, start: int, frames: int, width: int, texts: int) -> np.ndarray:
    text = text[:start] + re.sub(r"(?m)^[ \t]*;.*", "", text[start:])  # comments
    if frames * (width + texts) > len(text) - start:
        raise InputError(f"truncated or damaged: too short for its header's {frames} frames")
    rows = read_cells(text, Layout(" ", start, width + texts), range(width)).values
    if len(rows) != frames:
        raise InputError(f"truncated or damaged: {len(rows)} frames, but its header says {frames}")
    return rows


def write_est(path: Path, times: np.ndarray, channels: list[str], values: np.ndarray) -> None:
    """Write ``times (N,)`` and ``values (N, channels)`` as a binary track."""
    header = [
        "EST_File Track",
        "DataType binary",
        "ByteOrder 01",
        f"NumFrames {len(times)}",
        f"NumChannels {len(channels)}",
        "EqualSpace 1",
        "BreaksPresent true",
        *(f"Channel_{i} {name}" for i, name in enumerate(channels)),
        "EST_Header_End\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(header).encode())
        file.write(np.column_stack([times, np.ones_like(times), values]).astype("<f4").tobytes())
