"""Strings of digits in noise, in the layout of Aurora2."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.data.aurora2.layout import WORDS, Utterance, find_utterances, transcript
from hybrid_ssm.data.base import DataModule
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.cache import cached, prepare_all
from hybrid_ssm.data.dividing import divide
from hybrid_ssm.data.folders import AUDIO, Selection, find_files
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features import mixing
from hybrid_ssm.features.etsi import ETSI, SIZE, STANDARD, audible
from hybrid_ssm.formats.audio.channels import AudioChannel, check_audio_channel
from hybrid_ssm.formats.audio.raw import RAW, ByteOrder, read_any_audio
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import plain


class Aurora2DataModule(DataModule):
    """Raw audio, audio with a header or HTK features, whose names give their transcripts.

    An utterance has ``name``, ``file``, ``features (T, 14)``, ``words`` (none if the name gives
    none), its condition (``part``, ``noise``, and ``snr``, None if clean), the ``string`` that
    names it in every condition, and if ``paired`` the features ``clean (T, 14)`` of the same speech
    without the noise.

    Args:
        root: the folder that holds ``train``, ``testa`` and so on, at any depth.
        training: learn from ``train/clean``, or from the multi-condition folders.
        test: patterns for the stems to test on, or with a slash for names such as
            ``testa/N1_SNR5/*``; by default all test sets.
        val: patterns for the training stems to validate on; by default a share of them.
        held_out: that share.
        noise: a folder of noise recordings. Each is mixed into the clean validation strings.
        snrs: the signal-to-noise ratios of those mixtures, in dB.
        front_end: the acoustic features. HTK files are taken to have been made with these.
        byte_order: of raw audio; by default it is detected in each file.
        batch_size: utterances in a batch.
        num_workers: processes that load batches.
        audio_channel: the channel that holds the speech, from 1, or mean; by default it is found.
        group: what a share keeps together: text, speaker, utterance, or a regular expression for
            the name.
    """

    name = "aurora2"

    def __init__(
        self,
        root: Path | None = None,
        training: Literal["clean", "multi"] = "clean",
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.05,
        noise: Path | None = None,
        snrs: tuple[int, ...] = (20, 15, 10, 5, 0),
        front_end: ETSI = STANDARD,
        byte_order: ByteOrder = None,
        batch_size: int = 32,
        num_workers: int = 0,
        audio_channel: AudioChannel = None,
        group: str = "utterance",
    ) -> None:
        super().__init__(batch_size, num_workers, test, val, held_out, group)
        if root is None:
            raise InputError("data.root: give a folder in Aurora2's layout, as --data.root DIR")
        self.root, self.training, self.noise, self.snrs = Path(root), training, noise, snrs
        self.front_end, self.byte_order = front_end, byte_order
        self.audio_channel = check_audio_channel(audio_channel)

    def describe(self) -> Aurora2Description:
        heard = {word for item in self.splits["train"] for word in item["words"]}
        words = [word for word in WORDS.values() if word in heard]
        return {
            "front_end": plain(self.front_end),
            "words": words,
            "audio_channel": self.audio_channel,
        }

    def split(self) -> dict[str, Sequence[Item]]:
        test = self._test()
        train, val = ([], []) if self.trained_on else self._train_and_val(test)
        twins = {u: twin for u in [*val, *test] if (twin := self._twins.get(_speech(u)))}
        wanted = list(dict.fromkeys([*train, *val, *test, *twins.values()]))
        items = dict(zip(wanted, prepare_all(self._prepare, wanted), strict=True))
        splits: dict[str, Sequence[Item]] = {
            split: [_Paired(items[u], items[twins[u]] if u in twins else None) for u in utterances]
            for split, utterances in {"train": train, "val": val, "test": test}.items()
        }
        if self.noise and not self.trained_on:
            splits["val"] = [*splits["val"], *self._mixtures(Path(self.noise), splits["val"])]
        return splits

    @property
    def _reading(self) -> tuple[Any, ...]:
        """The settings that decide a file's features."""
        return self.front_end, self.byte_order, self.audio_channel

    @cached_property
    def _utterances(self) -> list[Utterance]:
        return find_utterances(self.root)

    @cached_property
    def _twins(self) -> dict[tuple[str, ...], Utterance]:
        return {_speech(u): u for u in self._utterances if u.snr is None}

    def _test(self) -> list[Utterance]:
        if self.test is None:
            test = [u for u in self._utterances if u.part != "train"]
            return test or (self._utterances if self.trained_on else [])
        names = [u.name for u in self._utterances]
        chosen = divide(names, self.test, [], 0, scoring=True)["test"] if self.test else []
        return [self._utterances[index] for index in chosen]

    def _train_and_val(self, test: list[Utterance]) -> tuple[list[Utterance], list[Utterance]]:
        tested = {u.string for u in test if u.part == "train"}
        rest = [
            u
            for u in self._utterances
            if u.part == "train"
            and bool(u.noise) == (self.training == "multi")
            and u.string not in tested
        ]
        if not rest:
            folders = "train/clean" if self.training == "clean" else "train/multi/N1_SNR5 and such"
            raise InputError(f"{self.root}: nothing to train on; expected files in {folders}")
        # By stem, so that a string which recurs in several conditions stays on one side.
        stems = sorted({u.string for u in rest})
        chosen = divide(stems, [], self.val, self.held_out, group=self.group)["val"]
        held = {stems[index] for index in chosen}
        if self.followed:
            keys = {entry.key for entry in self.earlier.on("val")}
            held = {u.string for u in rest if seed_of(u.name) in keys}
        val = [u for u in rest if u.string in held]
        return [u for u in rest if u.string not in held], val

    def _prepare(self, utterance: Utterance) -> Item:
        def compute() -> dict[str, np.ndarray]:
            features = self.front_end.read(utterance.path, self.byte_order, self.audio_channel)
            if not audible(features).any():
                raise InputError("it holds only digital silence")
            return {"features": features}

        with naming(utterance.path):
            return cached(
                [utterance.path],
                [self.name, *self._reading, utterance.path.suffix.lower()],
                compute,
                name=utterance.name,
                file=str(utterance.path),
                string=utterance.string,
                words=transcript(utterance.path.stem),
                part=utterance.part,
                noise=utterance.noise,
                snr=utterance.snr,
            )

    def _mixtures(self, folder: Path, val: Sequence[Item]) -> list[Item]:
        noises = find_files(folder, (*AUDIO, *RAW))
        if not noises:
            raise InputError(f"{folder}: no audio files here")
        clean = [item for item in val if item["snr"] is None]
        if not clean:
            raise InputError("data.noise: there is no clean validation speech; see data.held_out")
        samples = {
            path: read_any_audio(path, mixing.RATE, self.byte_order, "mean") for path in noises
        }

        def prepare(recipe: tuple[Path, int, Item]) -> Item:
            noise, snr, item = recipe
            speech = Path(item["file"])
            name = f"val/{noise.stem}_SNR{snr}/{item['string']}"

            def compute() -> dict[str, np.ndarray]:
                voice = read_any_audio(speech, mixing.RATE, self.byte_order, self.audio_channel)
                with naming(f"{speech} with {noise}"):
                    mixed = mixing.mix(voice, samples[noise], snr, seed_of(name), filtered=True)
                return {"features": self.front_end.read((mixed, mixing.RATE))}

            settings = [name, *self._reading]
            told = {key: item[key] for key in ("file", "string", "words")}
            told |= {"name": name, "part": "val", "noise": noise.stem, "snr": snr}
            return _Paired(cached([speech, noise], settings, compute, **told), item)

        return prepare_all(prepare, list(itertools.product(noises, self.snrs, clean)))


def _speech(utterance: Utterance) -> tuple[str, ...]:
    """What an utterance shares with its clean twin."""
    return utterance.part, utterance.noise, utterance.string


class _Paired(Mapping[str, Any]):
    """An utterance with the features of its clean twin, read when they are asked for."""

    def __init__(self, item: Item, twin: Item | None) -> None:
        self.item, self.twin = item, twin

    def __getitem__(self, key: str) -> Any:
        if key == "clean":
            return self.twin["features"] if self.twin else np.zeros((0, SIZE))
        return self.twin is not None if key == "paired" else self.item[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.item, "paired", "clean"])

    def __len__(self) -> int:
        return len(self.item) + 2
