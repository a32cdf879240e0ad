"""Audio files: whatever libsndfile reads, as one channel at the rate asked for."""

import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write
from hybrid_ssm.settings import require

# A file, or (samples, sample rate) with samples of the shape (frames,) or (frames, channels).
Audio = str | Path | tuple[Any, float]

_BLOCK = 1 << 18


def read_audio(audio: Audio, rate: int) -> np.ndarray:
    """Samples ``(N,)`` at ``rate``, float32 with full scale at 1, channels averaged."""
    if isinstance(audio, tuple) and len(audio) == 2:
        return _convert([_as_frames(audio[0])], audio[1], rate)
    require(isinstance(audio, str | Path), "audio", "a path or (samples, rate)", type(audio))
    with naming(audio), Path(audio).open("rb") as file:
        head = file.read(1024)
        file.seek(0)
        try:
            with soundfile.SoundFile(file) as sound:
                _refuse_truncated(sound, head)
                blocks = sound.blocks(_BLOCK, dtype="float32", always_2d=True)
                return _convert(blocks, sound.samplerate, rate)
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


def _convert(blocks: Iterable[np.ndarray], source_rate: float, rate: int) -> np.ndarray:
    require(1000 <= source_rate <= 1e6, "sample rate", "1,000 to 1,000,000 Hz", source_rate)
    stream = soxr.ResampleStream(source_rate, rate, 1) if source_rate != rate else None
    pieces = []
    for block in blocks:
        if not np.isfinite(block).all():
            raise InputError("the audio holds NaN or infinite samples")
        mono = block.mean(1)
        pieces.append(stream.resample_chunk(mono) if stream else mono)
    if stream:
        pieces.append(stream.resample_chunk(np.zeros(0, np.float32), last=True))
    if not sum(map(len, pieces)):
        raise InputError("the audio holds no samples")
    return np.concatenate(pieces)


def _refuse_truncated(sound: soundfile.SoundFile, head: bytes) -> None:
    """libsndfile reads what is left of a cut file without complaint."""
    sizes = re.search(r"(?:data|SSND) *: (\d+) \(should be (\d+)\)", sound.extra_info)
    count = re.search(rb"sample_count -i (\d+)", head) if sound.format == "NIST" else None
    promised, found = (
        map(int, sizes.groups()) if sizes else (int(count[1]) if count else 0, sound.frames)
    )
    # A program that writes to a pipe cannot know the size, and gives the largest instead.
    if found < promised and not (sizes and promised >= 0x7FFF0000):
        raise InputError(f"truncated: it holds {found / promised:.0%} of what its header promises")
