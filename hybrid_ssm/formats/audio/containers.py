"""Opening audio files, and holding them to the length that their headers promise.

libsndfile reads what is left of a cut file without complaint, takes one that was never closed for
empty, and guesses the length of an MP3.
"""

import io
import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
import soundfile

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import read_bytes, warn_of

SIGNATURES = (
    *(b"RIFF", b"RIFX", b"RF64", b"riff", b"NIST", b"fLaC"),
    *(b"FORM", b"OggS", b"ID3", b".snd", b"caff"),
)
FOREIGN_AUDIO = (".m4a", ".aac", ".mp4", ".mov", ".3gp", ".wma", ".webm", ".mkv", ".amr")
CONVERSION = "convert it, as with ffmpeg -i FILE out.wav"

_FOREIGN = {
    rb"....ftyp": "an MPEG-4 file (.m4a, .mp4)",
    rb"\xff[\xf0\xf1\xf8\xf9]": "AAC audio",
    rb"\x30\x26\xb2\x75": "a Windows Media file",
    rb"\x1a\x45\xdf\xa3": "a WebM or Matroska file",
    rb"#!AMR": "AMR audio",
}
_BLOCK = 1 << 18  # samples of all channels together
_MP3_FRAME = 1152  # samples
_FORGIVEN = 0.1  # seconds that may be missing; NDI's recorder drops up to 0.08
_UNKNOWN = 0x7FFF0000  # a program that writes to a pipe gives a size from here up
_MOST_CHUNKS = 100_000


class Sound(NamedTuple):
    """``blocks`` of samples ``(N, channels)``, float32, and the names of container and coding."""

    blocks: Iterator[np.ndarray]
    rate: int
    form: str


def foreign_kind(head: bytes) -> str | None:
    """What a file that starts so is, if it is audio that libsndfile does not read."""
    return next((kind for form, kind in _FOREIGN.items() if re.match(form, head, re.DOTALL)), None)


@contextmanager
def open_sound(path: Path) -> Iterator[Sound]:
    """An audio file, known by its content."""
    with path.open("rb", buffering=0) as file:
        head = file.read(1024)
        if kind := foreign_kind(head):
            raise InputError(f"{kind}, which is not read: {CONVERSION}")
        try:
            with _source(file, head, path) as (source, share), _Forward(source) as sound:
                blocks = _blocks(sound, share, _promised_frames(sound, head), path)
                yield Sound(blocks, sound.samplerate, f"{sound.format} {sound.subtype}")
        except soundfile.LibsndfileError as error:
            raise InputError(f"not readable as audio ({error.error_string.strip('. ')})") from None


class _Forward(soundfile.SoundFile):
    """soundfile seeks after every read, which damages an MP3 and fails in a FLAC of no length."""

    def seekable(self) -> bool:
        return False


@contextmanager
def _source(file: BinaryIO, head: bytes, path: Path) -> Iterator[tuple[Any, float]]:
    """What to give libsndfile, and the share of the promised bytes that the file holds.

    It never gets the name, so that it goes by the content alone.
    """
    size, data = os.fstat(file.fileno()).st_size, _find_data(file, head)
    if data and head.startswith(b"RIFF") and _was_never_closed(file, data, size):
        warn_of(path, "the recorder never closed the file, so it is read to its end")
        whole = io.BytesIO(read_bytes(path))
        for field in (4, data.start - 4):  # the sizes of the file and of its samples
            whole.getbuffer()[field : field + 4] = b"\xff" * 4
        yield whole, 1.0
    elif (start := _mp3_without_length(file, head)) is not None:
        file.seek(start)
        with _piped(file) as descriptor:
            yield descriptor, 1.0
    else:
        if head.startswith(b"OggS") and not _has_last_page(file, size):
            warn_of(path, "the Ogg stream is cut, and is read as far as it goes")
        file.seek(0)
        sized = data and data.size and not _UNKNOWN <= data.size < 1 << 32
        yield os.dup(file.fileno()), (size - data.start) / data.size if data and sized else 1.0


def _blocks(sound: _Forward, share: float, promised: int, path: Path) -> Iterator[np.ndarray]:
    """Until the samples end, whatever the header says of their number."""
    # A cut MP3 ends in an error that takes the whole block with it.
    unbounded = sound.format == "MP3" and sound.frames > 1 << 60
    size, found = _MP3_FRAME if unbounded else _BLOCK // sound.channels, 0
    try:
        while len(block := sound.read(size, "float32", always_2d=True)):
            found += len(block)
            yield block
    except soundfile.LibsndfileError:
        if not (unbounded and found):
            raise
        warn_of(path, "the MP3 is cut or damaged, and is read as far as it goes")
    share = min(share, found / promised) if promised else share
    if share >= 1:
        return
    if share < 0.8 or found / share - found > _FORGIVEN * sound.samplerate:
        percent = int(100 * max(share, 0))
        raise InputError(f"truncated: it holds {percent}% of what its header promises")
    warn_of(path, f"the audio ends under {_FORGIVEN:g} s before its header says, and is read so")


def _promised_frames(sound: _Forward, head: bytes) -> int:
    """Of the formats that count frames and not bytes; else 0."""
    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d{1,18})", head)):
        return int(count[1])
    return sound.frames if sound.format == "FLAC" and sound.frames < 1 << 36 else 0


class _Data(NamedTuple):
    """Where the samples start, and how many bytes of them the header promises."""

    start: int
    size: int


def _find_data(file: BinaryIO, head: bytes) -> _Data | None:
    """Walk the chunks of a WAV, RF64, Wave64 or AIFF file, or read the header of an AU file."""
    if head.startswith(b".snd"):
        return _Data(int.from_bytes(head[4:8]), int.from_bytes(head[8:12]))
    if not head.startswith((b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM")):
        return None
    order: Literal["big", "little"] = "big" if head[:4] in (b"RIFX", b"FORM") else "little"
    # Wave64 has names of 16 bytes, and sizes of 8 that count the chunk's own header.
    place, name, width, alignment = (40, 16, 8, 8) if head[:4] == b"riff" else (12, 4, 4, 2)
    for _ in range(_MOST_CHUNKS):
        file.seek(place)
        if len(chunk := file.read(name + width)) < name + width:
            return None
        place += len(chunk)
        size = int.from_bytes(chunk[name:], order) - (len(chunk) if width == 8 else 0)
        if not 0 <= size < 1 << 48:
            return None
        if chunk[:4] in (b"data", b"SSND"):
            return _Data(place, int.from_bytes(head[28:36], order) if head[:4] == b"RF64" else size)
        place += size + -size % alignment
    raise InputError("damaged: chunk follows chunk, but none holds the audio")


def _was_never_closed(file: BinaryIO, data: _Data, size: int) -> bool:
    """Whether samples go on after the promised ones, where another chunk or a tag would start."""
    end = data.start + data.size
    if size - end < (1024 if data.size else 1):
        return False
    file.seek(end)
    after = file.read(9)
    chunk = re.match(rb"(?s)\0?[\w ]{4}(.{4})", after)
    fits = chunk and int.from_bytes(chunk[1], "little") <= size - end
    # Some recorders fill a file up with zeros.
    return not (fits or after.startswith((b"ID3", b"TAG")) or (data.size and not any(after)))


def _has_last_page(file: BinaryIO, size: int) -> bool:
    """Whether an Ogg stream has the whole of the page that is flagged as its end (RFC 3533)."""
    file.seek(max(0, size - (1 << 17)))  # a page is under 64 kB
    tail = file.read()
    pages = re.finditer(rb"(?s)OggS\0[\x04-\x07].{20}(.)", tail)
    ends = (p.end() + p[1][0] + sum(tail[p.end() : p.end() + p[1][0]]) for p in pages)
    return any(end <= len(tail) for end in ends)


def _mp3_without_length(file: BinaryIO, head: bytes) -> int | None:
    """Where the frames start, if this is an MP3 whose first frame does not count them."""
    start = 0
    if head.startswith(b"ID3"):  # the tag's size has seven bits to a byte
        start = 10 + sum((byte & 0x7F) << 7 * i for i, byte in enumerate(head[9:5:-1]))
    file.seek(start)
    first = file.read(4096)
    frame = re.match(rb"\0*+(?=\xff[\xe2-\xff])" if start else rb"(?=\xff[\xe2-\xfd])", first)
    if not frame or re.search(b"Xing|Info", first[frame.end() : frame.end() + 44]):
        return None
    return start + frame.end()


@contextmanager
def _piped(file: BinaryIO) -> Iterator[int]:
    """The rest of a file through a pipe, whose length libsndfile cannot guess and stop at."""
    reading, writing = os.pipe()

    def feed() -> None:
        with suppress(OSError), os.fdopen(writing, "wb") as pipe:  # the reader may stop early
            shutil.copyfileobj(file, pipe)

    thread = threading.Thread(target=feed, daemon=True)
    thread.start()
    try:
        yield os.dup(reading)
    finally:
        os.close(reading)
        thread.join(1)
