"""Bare matrices: NumPy's .npy and .npz, and the variables of a MATLAB file."""

import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import LARGEST_FILE, read_bytes
from hybrid_ssm.formats.articulography.columns import Columns

NPY_SIGNATURE = b"\x93NUMPY"

_RATES = ("fs", "sr", "rate", "srate", "samplerate", "sample_rate")


def parse_npy(content: bytes) -> np.ndarray:
    """The array in a .npy file. Nothing is unpickled, nor allocated on the header's word."""
    file, npy = io.BytesIO(content), np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError("not a NumPy array, or a damaged one") from None
    if dtype.kind not in "biufUS":
        raise InputError(f"it holds {'pickled objects' if dtype.hasobject else dtype}, not numbers")
    held, promised = len(content) - file.tell(), math.prod(shape) * dtype.itemsize
    try:
        return (
            np.frombuffer(content, dtype, offset=file.tell())
            .reshape(
                [size if size >= 0 else held + 1 for size in shape], order="F" if fortran else "C"
            )
            .copy()
        )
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


def matrix_columns(kind: str, variables: dict[str, Any]) -> Columns:
    """One matrix, frames along its longer side, or a vector for each channel; perhaps a rate."""
    arrays = {
        name: value.squeeze().astype(float)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    }
    rate = next((float(a) for n, a in arrays.items() if n.lower() in _RATES and not a.ndim), None)
    matrices = {name: array for name, array in arrays.items() if array.ndim == 2 and array.size}
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1 and array.size}
    if len(matrices) == 1:
        (matrix,) = matrices.values()
        return Columns(kind, matrix if len(matrix) >= matrix.shape[1] else matrix.T, rate=rate)
    if not matrices and len({len(vector) for vector in vectors.values()}) == 1:
        names = list(vectors) if all(vectors) else None
        return Columns(kind, np.column_stack(list(vectors.values())), names, rate=rate)
    found = ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items()) or "none"
    raise InputError(f"expected one matrix of frames by channels; found {found}")
