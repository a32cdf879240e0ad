"""Seeds that are the same in every process and on every machine."""

import zlib


def seed_of(name: str) -> int:
    """A seed that depends on the name alone."""
    return zlib.crc32(name.encode(errors="replace"))
