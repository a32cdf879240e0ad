"""Headerless 16-bit audio, such as Aurora2's ``.08`` files."""

from pathlib import Path
from typing import Literal

import numpy as np

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.files import read_bytes
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.containers import SIGNATURES
from hybrid_ssm.formats.audio.reader import read_audio

ByteOrder = Literal["big", "little"] | None

# With no header, only the suffix can tell the sample rate.
RAW_RATES = {".08": 8000, ".11": 11000, ".16": 16000}
RAW = (*RAW_RATES, ".raw")

_PROBE = 1 << 18  # samples, from all over the file, that decide the byte order


def read_any_audio(
    path: Path, rate: int, byte_order: ByteOrder = None, channel: AudioChannel = None
) -> np.ndarray:
    """As `read_audio`, which it leaves to read whatever has a header.

    A ``.raw`` file is taken to be at ``rate``. ``byte_order`` is that of Aurora's own suffixes: the
    noises that come with its tools have the other one.
    """
    with naming(path):
        suffix = path.suffix.lower()
        if suffix not in RAW or (content := read_bytes(path)).startswith(SIGNATURES):
            return read_audio(path, rate, channel)
        samples = parse_raw(content, byte_order if suffix in RAW_RATES else None)
        return read_audio((samples, RAW_RATES.get(suffix, rate)), rate)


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
