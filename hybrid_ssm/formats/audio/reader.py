"""Audio files: whatever libsndfile reads, as one channel at the rate asked for."""

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, read_bytes
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.audio.channels import AudioChannel, choose_channels
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.settings import require

# A file, or (samples, sample rate) with samples of the shape (frames,) or (frames, channels).
Audio = str | Path | tuple[Any, float]

LONGEST_AUDIO = 10**9  # samples after conversion: 17 hours at 16 kHz

_BLOCK = 1 << 18  # samples of all channels together
_PROBE = 32  # blocks that tell which channel holds the speech: 87 s of stereo at 48 kHz
_SHORTFALL = re.compile(r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)")


def read_audio(audio: Audio, rate: int, channel: AudioChannel = None) -> np.ndarray:
    """Samples ``(N,)`` at ``rate``, float32 with full scale at 1.

    Of several channels, ``channel`` picks one, counted from 1, or their ``mean``. By default those
    that hold the speech are found.
    """
    return _read(audio, rate, channel)[0]


def read_original(audio: Audio, channel: AudioChannel = None) -> tuple[np.ndarray, float]:
    """As `read_audio`, but at the audio's own rate, which comes second."""
    return _read(audio, None, channel)


def _read(audio: Audio, rate: int | None, channel: AudioChannel) -> tuple[np.ndarray, Any]:
    if isinstance(audio, tuple) and len(audio) == 2:
        return _convert([_as_frames(audio[0])], audio[1], rate, channel), audio[1]
    require(isinstance(audio, str | Path), "audio", "a path or (samples, rate)", type(audio))
    with naming(audio), Path(audio).open("rb", buffering=0) as file:
        head = file.read(1024)
        file.seek(0)
        if head.startswith(matlab.SIGNATURE):
            if not (recording := Mview.among(matlab.parse_matlab(read_bytes(audio)))):
                raise InputError("a MATLAB file, but not an mview recording with audio")
            return _read(recording.audio(), rate, channel)
        try:
            # By descriptor, so that libsndfile goes by the content alone.
            with soundfile.SoundFile(os.dup(file.fileno())) as sound:
                _refuse_truncated(sound, head)
                return _convert(_blocks(sound), sound.samplerate, rate, channel), sound.samplerate
        except soundfile.LibsndfileError as error:
            raise InputError(f"not readable as audio ({error.error_string.strip('. ')})") from None


def write_audio(path: Path, samples: np.ndarray, rate: int, subtype: str = "PCM_16") -> None:
    """Write ``samples (N,)`` as a WAV file."""
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, subtype, format="WAV")
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def _as_frames(samples: Any) -> np.ndarray:
    array = np.asarray(samples)
    shaped = array.ndim in (1, 2) and array.dtype.kind in "fi"
    require(shaped, "samples", "real numbers (frames,) or (frames, channels)", array.shape)
    if array.dtype.kind == "i" and array.dtype.itemsize <= 4:
        array = array / -float(np.iinfo(array.dtype).min)
    if array.ndim == 1:
        array = array[:, None]
    elif 0 < len(array) < array.shape[1]:  # channels first, as torch users hold them
        array = array.T
    return array.astype(np.float32)


def _blocks(sound: soundfile.SoundFile) -> Iterator[np.ndarray]:
    """Until the samples end, whatever the header says of their number."""
    while len(block := sound.read(_BLOCK // sound.channels, "float32", always_2d=True)):
        yield block


def _convert(
    blocks: Iterable[np.ndarray], source_rate: float, rate: int | None, channel: AudioChannel
) -> np.ndarray:
    require(1000 <= source_rate <= 1e6, "sample rate", "1,000 to 1,000,000 Hz", source_rate)
    stream = soxr.ResampleStream(source_rate, rate, 1) if rate and rate != source_rate else None
    samples = bytearray()  # grows in place, where joining pieces would need twice the memory
    blocks = map(_finite, blocks)
    first = list(itertools.islice(blocks, _PROBE))
    if not first or not first[0].size:
        raise InputError("the audio holds no samples")
    used = choose_channels(np.vstack(first)[: _PROBE * _BLOCK], source_rate, channel)
    for block in itertools.chain(first, blocks):
        mono = block[:, used].mean(1)
        samples += (stream.resample_chunk(mono) if stream else mono).tobytes()
        if len(samples) > 4 * LONGEST_AUDIO:
            raise InputError(f"longer than the limit, {LONGEST_AUDIO:,} samples")
    if stream:
        samples += stream.resample_chunk(np.zeros(0, np.float32), last=True).tobytes()
    if not samples:
        raise InputError("the audio holds no samples")
    return np.frombuffer(samples, np.float32)


def _finite(block: np.ndarray) -> np.ndarray:
    if not (abs(block) < 1e12).all():
        raise InputError("the audio holds NaN, infinite or absurdly large samples")
    return block


def _refuse_truncated(sound: soundfile.SoundFile, head: bytes) -> None:
    """libsndfile reads what is left of a cut file without complaint."""
    sizes = _SHORTFALL.search(sound.extra_info)
    count = re.search(rb"sample_count -i (\d+)", head) if sound.format == "NIST" else None
    promised, found = (
        map(int, sizes.groups()) if sizes else (int(count[1]) if count else 0, sound.frames)
    )
    # A program that writes to a pipe cannot know the size, and gives the largest instead.
    if found < promised and not (sizes and promised >= 0x7FFF0000):
        raise InputError(f"truncated: it holds {found / promised:.0%} of what its header promises")
