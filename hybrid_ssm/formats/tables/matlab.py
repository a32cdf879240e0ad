"""MATLAB files up to version 7: numbers, text and structs.

Not SciPy's reader, so that every size is checked against the file before anything is allocated.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import LARGEST_FILE

SIGNATURE = b"MATLAB "

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # Unicode
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STRUCT, _TEXT, _NUMERIC, _COMPLEX = 2, 4, range(6, 16), 0x800

Element = tuple[int, memoryview]


def parse_matlab(content: bytes) -> dict[str, Any]:
    """The variables by name: arrays, strings, lists of dicts for structs, and None for the rest."""
    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's 7.3 format is not read: save the file with -v7")
    variables: dict[str, Any] = {}
    room = LARGEST_FILE
    try:
        order = {b"IM": "<", b"MI": ">"}[content[126:128]]
        for kind, data in _elements(memoryview(content)[128:], order):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                plain = stream.decompress(data, room + 1)
                if (room := room - len(plain)) < 0:
                    raise InputError(f"unpacks to more than the limit, {LARGEST_FILE // 10**6} MB")
                if not stream.eof:
                    raise EOFError
                kind, data = next(_elements(memoryview(plain), order))
            if kind == _MATRIX:
                variables.update([_matrix(data, order)])
    except InputError:
        raise
    except (
        LookupError,
        ValueError,
        EOFError,
        StopIteration,
        RuntimeError,
        struct.error,
        zlib.error,
    ):
        raise InputError("a truncated or damaged MATLAB file") from None
    return variables


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    """Each one's type code and bytes."""
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes share their tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, step = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(len(data), step):
            raise EOFError
        yield kind, data[start : start + size]
        data = data[step:]


def _numbers(element: Element, order: str) -> np.ndarray:
    return np.frombuffer(element[1], order + _TYPES[element[0]])


def _matrix(data: memoryview, order: str) -> tuple[str, Any]:
    if not data:
        return "", None
    parts = _elements(data, order)
    flags = struct.unpack_from(f"{order}I", next(parts)[1])[0]
    category = flags & 0xFF
    if flags & _COMPLEX or category not in (_STRUCT, _TEXT, *_NUMERIC):
        return "", None
    shape = np.frombuffer(next(parts)[1], f"{order}u4").tolist()
    name = bytes(next(parts)[1]).decode("latin-1")
    if category == _STRUCT:
        width, packed = struct.unpack(f"{order}I", next(parts)[1])[0], bytes(next(parts)[1])
        fields = [packed[i : i + width].partition(b"\0")[0] for i in range(0, len(packed), width)]
        count = math.prod(shape[:8]) if fields else 0
        return name, [
            {field.decode("latin-1"): _matrix(next(parts)[1], order)[1] for field in fields}
            for _ in range(count)
        ]
    element = next(parts)
    if category != _TEXT:
        return name, _numbers(element, order).reshape(shape, order="F")
    if element[0] == _UTF8:
        return name, bytes(element[1]).decode(errors="replace")
    return name, _numbers(element, order).astype("<u4").tobytes().decode("utf-32-le", "replace")
