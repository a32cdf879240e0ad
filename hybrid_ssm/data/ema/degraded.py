"""Training batches whose audio has been degraded."""

import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from hybrid_ssm.data.batches import Batch, Item
from hybrid_ssm.data.cache import Stored, cached, prepare_all
from hybrid_ssm.data.folders import AUDIO, find_files
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.degradation import Degradation, Degrader
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.self_supervised import Embedding, SelfSupervised
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.seeds import seed_of

_BABBLE = 24  # utterances that babble is made of
_NOISE, _EACH = 1800, 5  # seconds of recorded noise that are kept in all, and of a file at least


def read_noises(folder: Path, rate: int) -> list[np.ndarray]:
    """The samples of each audio file under ``folder``; of a large collection, their starts."""
    paths = find_files(folder, AUDIO)
    if not paths:
        raise InputError(f"{folder}: data.degradation.noises has no audio file")

    def read(path: Path) -> np.ndarray:
        with naming(path):
            samples = np.trim_zeros(read_audio(path, rate, "mean"))
            if not len(samples) or not np.ptp(samples):
                raise InputError("this noise is only silence")
        return samples[: rate * max(_EACH, _NOISE // len(paths))].copy()

    return prepare_all(read, paths)


class DegradedSpeech:
    """Alters batches of the utterances ``items``, whose own speech makes the babble."""

    def __init__(
        self,
        items: Sequence[Item],
        how: Degradation,
        noises: Sequence[np.ndarray],
        front_end: MFCC,
        ssl: SelfSupervised,
        channel: AudioChannel,
    ) -> None:
        self.how, self.front_end, self.ssl, self.channel = how, front_end, ssl, channel
        voices = [self._read(item["audio"]) for item in items[:: len(items) // _BABBLE + 1]]
        speech = np.concatenate([v[: 10 * front_end.rate] / v.std() for v in voices])
        self.degrader = Degrader(how, front_end.rate, speech, noises)
        sounds = [zlib.crc32(sound.tobytes()) for sound in (speech, *noises)]
        ranges = how.snr, how.reverberation, how.band
        self._key = ["degraded", ranges, sounds, front_end, ssl.model and ssl.describe(), channel]
        self._copies: dict[tuple[str, int], Stored] = {}

    def __call__(self, batch: Batch, seed: Sequence[int]) -> None:
        """Changed in place. An utterance's fate depends on ``seed`` and its name alone."""
        for row, (name, audio) in enumerate(zip(batch["name"], batch["audio"], strict=True)):
            mark = seed_of(name)
            random = np.random.default_rng([*seed, mark])
            if random.random() >= self.how.share:
                continue
            if self.ssl.model:
                arrays: Item = self._copy(audio, mark, int(random.integers(self.how.copies)))
            else:
                arrays = self._degrade(audio, random)
            for key in arrays.keys() & {"features", "embedding"}:
                batch[key][row, : batch["lengths"][row]] = torch.from_numpy(arrays[key])

    def _copy(self, audio: str, mark: int, number: int) -> Stored:
        if (audio, number) not in self._copies:
            self._copies[audio, number] = cached(
                [Path(audio)],
                [self._key, mark, number],
                lambda: self._degrade(audio, np.random.default_rng([mark, number])),
            )
        return self._copies[audio, number]

    def _degrade(self, audio: str, random: np.random.Generator) -> dict[str, np.ndarray]:
        samples = self.degrader(self._read(audio), random)
        arrays = {"features": self.front_end(samples)}
        if self.ssl.model:
            times = self.front_end.times(len(arrays["features"]))
            arrays["embedding"] = Embedding(self.ssl, samples, times)[:]
        return arrays

    def _read(self, audio: str) -> np.ndarray:
        # Whatever there is to say of the file was said when the corpus was read.
        with naming(audio), warnings.catch_warnings(action="ignore"):
            return read_audio(Path(audio), self.front_end.rate, self.channel)
