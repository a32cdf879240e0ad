"""Audio files: whatever libsndfile reads, as one channel at the rate asked for."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import atomic_write, read_bytes
from hybrid_ssm.formats.articulography.mview import Mview
from hybrid_ssm.formats.audio.channels import AudioChannel, choose_channels
from hybrid_ssm.formats.audio.containers import Sound, open_sound
from hybrid_ssm.formats.tables import matlab
from hybrid_ssm.settings import require

# A file, or (samples, sample rate) with samples of the shape (frames,) or (frames, channels).
Audio = str | Path | tuple[Any, float]

LONGEST_AUDIO = 10**9  # samples after conversion: 17 hours at 16 kHz

_PROBE = 1 << 23  # samples that tell which channel holds the speech: 87 s of stereo at 48 kHz


def audio_name(audio: Audio) -> object:
    """What messages call it."""
    return "audio" if isinstance(audio, tuple) else audio


def read_audio(audio: Audio, rate: int, channel: AudioChannel = None) -> np.ndarray:
    """Samples ``(N,)`` at ``rate``, float32 with full scale at 1.

    Of several channels, ``channel`` picks one, counted from 1, or their ``mean``. By default those
    that hold the speech are found.
    """
    with _open(audio) as sound:
        return _convert(audio, sound, rate, channel)


def read_original(audio: Audio, channel: AudioChannel = None) -> tuple[np.ndarray, float]:
    """As `read_audio`, but at the audio's own rate, which comes second."""
    with _open(audio) as sound:
        return _convert(audio, sound, None, channel), sound.rate


def read_channels(audio: Audio) -> tuple[np.ndarray, float, str]:
    """The start ``(N, channels)`` by which the channel is chosen, its rate, and the file's form."""
    with _open(audio) as sound:
        return _probe(_start(sound.blocks)), sound.rate, sound.form


def timecode_channel(audio: Audio) -> int | None:
    """The timecode's channel, from 0, as the settings that NDI Wave saves beside the audio say."""
    if isinstance(audio, tuple):
        return None
    beside = (Path(audio).with_suffix(suffix) for suffix in (".wco", ".WCO"))
    try:
        notes = next((read_bytes(path, 10**6) for path in beside if path.is_file()), b"")
    except InputError:
        return None  # they are only a hint
    match = re.search(rb"(?i)SmpteCh\s*=\s*(\d)\b", notes.replace(b"\0", b""))
    return int(match[1]) if match else None


def write_audio(path: Path, samples: np.ndarray, rate: int, subtype: str = "PCM_16") -> None:
    """Write ``samples (N,)`` as a WAV file."""
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, subtype, format="WAV")
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


@contextmanager
def _open(audio: Audio) -> Iterator[Sound]:
    if isinstance(audio, tuple) and len(audio) == 2:
        yield _in_memory(*audio, "samples")
        return
    require(isinstance(audio, str | Path), "audio", "a path or (samples, rate)", type(audio))
    path = Path(audio)
    with naming(audio):
        with path.open("rb") as file:
            is_matlab = file.read(len(matlab.SIGNATURE)) == matlab.SIGNATURE
        if is_matlab:
            if not (recording := Mview.among(matlab.parse_matlab(read_bytes(path)))):
                raise InputError("a MATLAB file, but not an mview recording with audio")
            beside = [p for p in map(path.with_suffix, (".wav", ".WAV")) if p.is_file()]
            if recording.has_audio() or not beside:
                yield _in_memory(*recording.audio(), "mview")
                return
            path = beside[0]
        with open_sound(path) as sound:
            yield sound


def _in_memory(samples: Any, rate: Any, form: str) -> Sound:
    array = np.asarray(samples)
    shaped = array.ndim in (1, 2) and array.dtype.kind in "fi"
    require(shaped, "samples", "real numbers (frames,) or (frames, channels)", array.shape)
    if array.dtype.kind == "i" and array.dtype.itemsize <= 4:
        array = array / -float(np.iinfo(array.dtype).min)
    if array.ndim == 1:
        array = array[:, None]
    elif 0 < len(array) < array.shape[1]:  # channels first, as torch users hold them
        array = array.T
    return Sound(iter([array.astype(np.float32)]), rate, form)


def _convert(audio: Audio, sound: Sound, rate: int | None, channel: AudioChannel) -> np.ndarray:
    require(1000 <= sound.rate <= 1e6, "sample rate", "1,000 to 1,000,000 Hz", sound.rate)
    stream = soxr.ResampleStream(sound.rate, rate, 1) if rate and rate != sound.rate else None
    start = _start(sound.blocks)
    timecode = timecode_channel(audio)
    used = choose_channels(_probe(start), sound.rate, channel, timecode, audio_name(audio))
    samples = bytearray()  # grows in place, where joining pieces would need twice the memory
    for block in itertools.chain(start, map(_finite, sound.blocks)):
        mono = block[:, used].mean(1)
        samples += (stream.resample_chunk(mono) if stream else mono).tobytes()
        if len(samples) > 4 * LONGEST_AUDIO:
            raise InputError(f"longer than the limit, {LONGEST_AUDIO:,} samples")
    if stream:
        samples += stream.resample_chunk(np.zeros(0, np.float32), last=True).tobytes()
    if not samples:
        raise InputError("the audio holds no samples")
    return np.frombuffer(samples, np.float32)


def _start(blocks: Iterator[np.ndarray]) -> list[np.ndarray]:
    """Take the first blocks, enough for `_probe`."""
    taken, size = [], 0
    while size < _PROBE and (block := next(blocks, None)) is not None:
        taken.append(_finite(block))
        size += block.size
    if not size:
        raise InputError("the audio holds no samples")
    return taken


def _probe(start: list[np.ndarray]) -> np.ndarray:
    frames = _PROBE // start[0].shape[1]
    return np.vstack([block[:frames] for block in start])[:frames]


def _finite(block: np.ndarray) -> np.ndarray:
    if not (abs(block) < 1e12).all():
        raise InputError("the audio holds NaN, infinite or absurdly large samples")
    return block
