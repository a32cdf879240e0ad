"""Track files of the Edinburgh Speech Tools."""

from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import atomic_write


def parse_est(content: bytes) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Times ``(N,)``, channel names, and values ``(N, channels)`` with NaN in the breaks."""
    head, marker, rest = content.partition(b"EST_Header_End")
    if not marker:
        raise InputError("truncated: the EST header has no end")
    pairs = (line.split(None, 1) for line in head.decode("latin-1").splitlines())
    header = {pair[0]: pair[-1].strip() for pair in pairs if pair}
    try:
        frames, count = int(header["NumFrames"]), int(header["NumChannels"])
    except (KeyError, ValueError):
        raise InputError("the EST header lacks NumFrames or NumChannels") from None
    # The flag is there whenever the key is, even if it says false.
    first = 2 if "BreaksPresent" in header else 1
    body = rest.partition(b"\n")[2]
    if header.get("DataType") == "binary":
        if len(body) != 4 * frames * (first + count):
            held = len(body) // (4 * (first + count))
            raise InputError(f"truncated or damaged: {held} frames, but its header says {frames}")
        order = ">" if header.get("ByteOrder") == "10" else "<"
        rows = np.frombuffer(body, f"{order}f4").reshape(frames, first + count).astype(float)
    else:
        rows = parse_rows(body, first + count)
        if len(rows) != frames:
            raise InputError(
                f"truncated or damaged: {len(rows)} frames, but its header says {frames}"
            )
    channels = [header.get(f"Channel_{i}", f"track{i}") for i in range(count)]
    broken = rows[:, 1:first] == 0
    return rows[:, 0], channels, np.where(broken.any(1, keepdims=True), np.nan, rows[:, first:])


def parse_rows(content: bytes, width: int) -> np.ndarray:
    """Lines of ``width`` numbers, as ``(N, width)``."""
    try:
        rows = [line.split() for line in content.splitlines() if line.strip()]
        return np.array(rows, float).reshape(len(rows), width)
    except ValueError:
        raise InputError(f"expected an EST Track, or lines of {width} numbers") from None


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
