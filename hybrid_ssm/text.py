"""Text files, however an editor or a spreadsheet saved them."""

import re
import unicodedata
from pathlib import Path

from charset_normalizer import from_bytes

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes

LARGEST_TEXT = 250_000_000  # bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path | str) -> str:
    """A file's text, as `decode` gives it."""
    with naming(path):
        return decode(read_bytes(path, LARGEST_TEXT))


def decode(content: bytes) -> str:
    """Text with composed accents, and lines that end in LF or CR LF."""
    if len(content) > LARGEST_TEXT:
        raise InputError(f"larger than the limit for text, {LARGEST_TEXT // 10**6} MB")
    # Its measure of mess is made for prose, and would turn down IPA and units.
    readings = from_bytes(content, threshold=2, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    text = str(min(readings, key=lambda reading: reading.encoding != "utf_8", default="\0"))
    del content, readings  # or a large table would be in memory three times
    if "\0" in text or re.search(r"[\x01-\x08\x0e-\x19\x1b-\x1f]", text[:100_000]):
        raise InputError("not a text file in UTF-8, UTF-16, UTF-32 or Windows-1252")
    text = re.sub(r"\r(?!\n)", "\n", text) if "\r" in text else text
    # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    return unicodedata.normalize(
        "NFC", text.rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    )
