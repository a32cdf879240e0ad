"""Headerless 16-bit audio, such as Aurora2's ``.08`` files."""

from pathlib import Path
from typing import Literal

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.reader import read_audio

ByteOrder = Literal["big", "little"] | None

# With no header, only the suffix can tell the sample rate.
RAW_RATES = {".08": 8000, ".11": 11000, ".16": 16000}

_PROBE = 1 << 18  # samples, from all over the file, that decide the byte order
_SIGNATURES = (b"RIFF", b"RIFX", b"NIST", b"fLaC", b"FORM", b"OggS")


def read_any_audio(
    path: Path, rate: int, byte_order: ByteOrder = None, channel: AudioChannel = None
) -> np.ndarray:
    """As `read_audio`, which it leaves to read whatever has a header."""
    with naming(path):
        raw_rate = RAW_RATES.get(path.suffix.lower())
        if not raw_rate or (content := path.read_bytes()).startswith(_SIGNATURES):
            return read_audio(path, rate, channel)
        return read_audio((parse_raw(content, byte_order), raw_rate), rate)


def parse_raw(content: bytes, byte_order: ByteOrder = None) -> np.ndarray:
    """Samples ``(N,)``, int16. By default the byte order is that in which they are smoother."""
    if len(content) % 2:
        raise InputError("truncated: 16-bit audio cannot have an odd number of bytes")
    readings = {"big": np.frombuffer(content, ">i2"), "little": np.frombuffer(content, "<i2")}
    return readings[byte_order] if byte_order else min(readings.values(), key=_roughness)


def _roughness(samples: np.ndarray) -> float:
    """The wrong order moves the low byte, which is noise, to the top."""
    step = 1 + len(samples) // _PROBE
    return float(np.log1p(abs(samples[1::step].astype(float) - samples[:-1:step])).sum())
