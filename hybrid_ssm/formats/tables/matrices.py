"""NumPy's .npy and .npz files."""

import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import LARGEST_FILE, read_bytes

NPY_SIGNATURE = b"\x93NUMPY"


def parse_npy(content: bytes) -> np.ndarray:
    """The array in a .npy file. Nothing is unpickled, nor allocated on the header's word."""
    file, npy = io.BytesIO(content), np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError("not a NumPy array, or a damaged one") from None
    if dtype.kind not in "biufUS":
        raise InputError(f"it holds {'pickled objects' if dtype.hasobject else dtype}, not numbers")
    held, promised = len(content) - file.tell(), math.prod(shape) * dtype.itemsize
    try:
        sizes = [size if size >= 0 else held + 1 for size in shape]  # NumPy would infer a -1
        values = np.frombuffer(content, dtype, offset=file.tell())
        return values.reshape(sizes, order="F" if fortran else "C").copy()
    except ValueError:
        raise InputError(
            f"truncated or damaged: {held} bytes, but its header says {promised}"
        ) from None


def read_npz(path: Path | str) -> dict[str, np.ndarray]:
    """The arrays of a .npz file, by name, each read as `parse_npy` does."""
    with naming(path):
        content = read_bytes(path)
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = archive.infolist()
                if sum(member.file_size for member in members) > LARGEST_FILE:
                    raise InputError(f"unpacks to more than the limit, {LARGEST_FILE // 10**6} MB")
                if any(
                    m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                    for m in members
                ):
                    raise zipfile.BadZipFile
                return {
                    m.filename.removesuffix(".npy"): parse_npy(archive.open(m).read(m.file_size))
                    for m in members
                }
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
            raise InputError("not a .npz file, or a damaged one") from None
