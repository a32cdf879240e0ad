"""MATLAB files up to version 7, through SciPy."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import LARGEST_FILE

SIGNATURE = b"MATLAB "

# The codes of MathWorks' "MAT-File Format": the types of elements, and the classes of matrices.
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE, _ARRAYS, _COMPLEX = 5, 17, range(4, 16), 0x800


def parse_matlab(content: bytes) -> dict[str, Any]:
    """The variables by name: arrays, strings, lists of dicts for structs, and None for the rest."""
    from scipy.io import loadmat  # slow to import

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's 7.3 format is not read: save the file with -v7")
    try:
        _check(memoryview(content)[128:], {b"IM": "<", b"MI": ">"}[content[126:128]], LARGEST_FILE)
        variables = loadmat(io.BytesIO(content))
        return {name: _plain(value) for name, value in variables.items() if name[:2] != "__"}
    except InputError:
        raise
    except Exception:  # a damaged file can make SciPy raise nearly anything
        raise InputError("a truncated or damaged MATLAB file") from None


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    if fields := value.dtype.names:
        return [{name: _plain(entry[name]) for name in fields} for entry in value.ravel("F")]
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    return value if value.dtype.kind in "iuf" else None


def _check(data: memoryview, order: str, room: int) -> list[tuple[int, memoryview]]:
    """The type and the bytes of each element, if SciPy can be trusted with them.

    It unpacks without limit, allocates what a shape claims, and crashes on a type out of place.
    """
    elements = []
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        start, step = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes share their tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, 4, 8
        body, data = data[start:step][:size], data[step:]
        sound = len(body) == size and kind in {*_PLAIN, _MATRIX, _COMPRESSED}
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise InputError(f"unpacks to more than the limit, {LARGEST_FILE // 10**6} MB")
            _check(memoryview(unpacked), order, 0)
        elif kind == _MATRIX and size:
            kinds, parts = zip(*_check(body, order, 0), strict=True)
            flags = struct.unpack_from(f"{order}I", parts[0])[0]
            sound &= len(parts[0]) == 8
            if (category := flags & 0xFF) in _ARRAYS:  # flags, shape, name, indices, and values
                count = 4 + 2 * (category == _SPARSE) + bool(flags & _COMPLEX)
                sound &= len(kinds) == count and {*kinds} <= _PLAIN
            if category not in (_SPARSE, _OPAQUE):
                shape = np.frombuffer(parts[1], f"{order}u4").tolist()
                sound &= 0 < len(shape) <= 32 and math.prod(shape) <= size
        if not sound:
            raise ValueError
        elements.append((kind, body))
    return elements
