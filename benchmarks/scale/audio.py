"""Inverting an hour of audio, and the same speech in other forms."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

import hybrid_ssm as hs
from benchmarks.scale.processes import measured
from hybrid_ssm.data.folders import AUDIO, find_files
from hybrid_ssm.formats.audio.raw import RAW_RATES, read_any_audio
from hybrid_ssm.formats.audio.reader import read_audio

RATE = 16000


def hour(train: list[str], root: Path, folder: Path) -> None:
    """The corpus's recordings end to end, over and over, through ``invert`` or ``enhance``."""
    command = "enhance" if "enhancement" in " ".join(train) else "invert"
    checkpoint = _trained(tuple(train), folder)
    with soundfile.SoundFile(folder / "hour.wav", "w", RATE, 1) as sound:
        for path in itertools.cycle(find_files(root, (*AUDIO, *RAW_RATES))):
            sound.write(read_any_audio(path, RATE)[: 3600 * RATE - sound.frames])
            if sound.frames == 3600 * RATE:
                break
    cost = measured(command, checkpoint, folder / "hour.wav", "--out", folder)
    print(f"hour: {command} took {cost.seconds:.0f} s and {cost.megabytes:.0f} MB")


def forms(train: list[str], root: Path, folder: Path) -> None:
    """How far each form moves the trajectories of every fourth recording."""
    system, moves = hs.load(_trained(tuple(train), folder)), {}
    for path in find_files(root, AUDIO)[::4]:
        x = read_audio(path, RATE).astype(float)
        expected, room = system.invert((x, RATE)).means, min(1, 0.8 / abs(x).max())
        high = resample_poly(x, 441, 160)[:, None] * [room, 0.7 * room]
        for form, (samples, rate, container, subtype) in {
            "44.1 kHz stereo 24-bit": (high, 44100, "WAV", "PCM_24"),
            "FLAC": (x, RATE, "FLAC", "PCM_16"),
            "float at a tenth": (x / 10, RATE, "WAV", "FLOAT"),
            "DC offset of 0.1": (room * x + 0.1, RATE, "WAV", "PCM_16"),
        }.items():
            soundfile.write(folder / "form", samples, rate, subtype, format=container)
            means = system.invert(folder / "form").means[: len(expected)]
            moves.setdefault(form, []).append(np.sqrt(np.mean((means - expected) ** 2)))
    for form, rms in moves.items():
        print(f"forms: {form}: median {np.median(rms):.3f}, worst {max(rms):.3f} mm RMS")


@cache
def _trained(train: tuple[str, ...], folder: Path) -> Path:
    measured(*train, "--out", folder / "model")
    return folder / "model/checkpoints/last.ckpt"
