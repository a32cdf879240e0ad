"""Working through a long sequence in pieces, so that memory stays bounded."""

from collections.abc import Iterator
from typing import NamedTuple

from tqdm import tqdm


class Piece(NamedTuple):
    """``result[piece.own] = work(sequence[piece.padded])[piece.kept]``."""

    own: slice
    padded: slice  # the same with its context
    kept: slice  # where ``own`` lies within ``padded``


def pieces(count: int, size: int, context: int = 0, label: str | None = None) -> Iterator[Piece]:
    """Cut ``count`` frames into runs of ``size``, each with ``context`` frames on both sides.

    With a ``label``, work that takes long shows its progress on a terminal.
    """
    starts = range(0, count, size)
    for start in tqdm(starts, label, leave=False, disable=None, delay=3) if label else starts:
        first, end = max(0, start - context), min(count, start + size)
        padded = slice(first, min(count, end + context))
        yield Piece(slice(start, end), padded, slice(start - first, end - first))
