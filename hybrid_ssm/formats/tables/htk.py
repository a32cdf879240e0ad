"""Parameter files of the Hidden Markov Model Toolkit."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, read_bytes

_HEADER = struct.Struct(">iihH")  # frames, period in 100 ns, bytes per frame, kind
_BASES = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
_INTEGER_BASES = ("WAVEFORM", "IREFC", "DISCRETE")
_FLAGS = {letter: 0x40 << bit for bit, letter in enumerate("ENDACZK0VT")}
_STORAGE = "CK"  # flags that say how the values are stored, and not what they are
_MODULUS = 36897


class Parameters(NamedTuple):
    """``values (T, D)``, the ``period`` between frames in seconds, and a ``kind`` like MFCC_E_0."""

    values: np.ndarray
    period: float
    kind: str


def read_htk(path: Path | str) -> Parameters:
    """The contents of a file, plain or compressed, in either byte order."""
    with naming(path):
        return parse_htk(read_bytes(path))


def is_htk(head: bytes, size: int) -> bool:
    """Whether a file of ``size`` bytes that starts with ``head`` has a header which fits it."""
    return any(_promised(header) == size for header in _headers(head).values())


def parse_htk(content: bytes) -> Parameters:
    """The parameters in a file's bytes."""
    headers = _headers(content)
    if not headers:
        raise InputError("not an HTK parameter file")
    order = min(headers, key=lambda order: abs(_promised(headers[order]) - len(content)))
    frames, period, width, code = headers[order]
    if (promised := _promised(headers[order])) != len(content):
        raise InputError(
            f"truncated or damaged: {len(content)} bytes, but its HTK header promises {promised}"
        )
    body = content[_HEADER.size : _HEADER.size + frames * width]
    if code & _FLAGS["K"] and _checksum(body, order) != struct.unpack(f"{order}H", content[-2:])[0]:
        raise InputError("damaged: its HTK checksum does not match")

    base = _BASES[code & 0x3F]
    with np.errstate(all="ignore"):
        if code & _FLAGS["C"]:
            scale, bias = np.frombuffer(body[: 4 * width], f"{order}f4").reshape(2, width // 2)
            shorts = np.frombuffer(body[4 * width :], f"{order}i2").reshape(frames - 4, width // 2)
            values = (shorts + bias.astype(float)) / scale
        else:
            dtype = np.dtype(order + ("i2" if base in _INTEGER_BASES else "f4"))
            values = np.frombuffer(body, dtype).reshape(frames, width // dtype.itemsize)
            values = values / (32767.0 if base == "IREFC" else np.float64(1))
    if not np.isfinite(values).all():
        raise InputError("damaged: it holds NaN or infinite values")
    flags = [letter for letter, bit in _FLAGS.items() if code & bit and letter not in _STORAGE]
    return Parameters(values, period / 1e7, "_".join([base, *flags]))


def write_htk(path: Path | str, values: np.ndarray, period: float, kind: str = "USER") -> None:
    """Write ``values (T, D)`` as plain big-endian floats, a frame every ``period`` seconds."""
    base, *flags = kind.split("_")
    code = _BASES.index(base) + sum(_FLAGS[letter] for letter in set(flags))
    with atomic_write(path) as file:
        file.write(_HEADER.pack(len(values), round(period * 1e7), 4 * values.shape[1], code))
        file.write(values.astype(">f4").tobytes())


def _headers(content: bytes) -> dict[str, tuple[int, ...]]:
    """The header in each byte order that makes sense of it. The format has no signature."""
    headers = {}
    for order in "><" if len(content) >= _HEADER.size else "":
        frames, period, width, code = header = struct.unpack_from(f"{order}iihH", content)
        if code & 0x3F >= len(_BASES):
            continue
        compressed = code & _FLAGS["C"]
        unit = 2 if compressed or _BASES[code & 0x3F] in _INTEGER_BASES else 4
        # The scales and biases of a compressed file count as four frames.
        counted = frames >= (4 if compressed else 0)
        if counted and 0 < period <= 10**9 and width > 0 and width % unit == 0:
            headers[order] = header
    return headers


def _promised(header: tuple[int, ...]) -> int:
    frames, _, width, code = header
    return _HEADER.size + frames * width + 2 * bool(code & _FLAGS["K"])


def _checksum(body: bytes, order: str) -> int:
    """HTK's running remainder of 16-bit words is that of the whole body as one number."""
    words = np.frombuffer(body, f"{order}u2").astype(">u2")
    return int.from_bytes(words.tobytes(), "big") % _MODULUS
