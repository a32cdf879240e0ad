"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes

LARGEST_TEXT = 250_000_000  # bytes

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# For the bytes that are not UTF-8, as Python escapes them.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


def read_text(path: Path | str) -> str:
    """A file's text, as `decode` gives it."""
    with naming(path):
        return decode(read_bytes(path, LARGEST_TEXT))


def decode(content: bytes) -> str:
    """Text with plain line feeds and composed accents, from UTF-8, 16 or 32, or Windows-1252."""
    if len(content) > LARGEST_TEXT:
        raise InputError(f"larger than the limit for text, {LARGEST_TEXT // 10**6} MB")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(f"not a text file, or damaged {encoding.upper()}") from None
    # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    text = re.sub("[\ufeff\u200b]", "", text.rstrip("\x1a"))
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError("not a text file")
    if stray := re.search("[\udc80-\udcff]", text):
        text = text.translate(_WINDOWS_1252)
        nearby = text[max(0, stray.start() - 20) : stray.end() + 20]
        word = next(w for w in re.split(r"[ \t\r\n,;]", nearby) if text[stray.start()] in w)
        advice = "was read as Windows-1252; if it looks wrong, save its file as UTF-8"
        warnings.warn(f"{word!r} {advice}", stacklevel=1)
    return unicodedata.normalize("NFC", re.sub("\r\r\n|\r\n?|[\x85\u2028]", "\n", text))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without its mark shows in the zero that goes with each ASCII letter.
    even, odd = content[0:200:2].count(0), content[1:200:2].count(0)
    if max(even, odd) > len(content[:200]) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"
