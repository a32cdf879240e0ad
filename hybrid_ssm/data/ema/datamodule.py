"""Speech with articulography, in the layout of MOCHA-TIMIT."""

import sys
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from lightning.pytorch.utilities import rank_zero_only

from hybrid_ssm.data.base import DataModule
from hybrid_ssm.data.batches import Batch, Item
from hybrid_ssm.data.cache import Stored, cached, prepare_all
from hybrid_ssm.data.dividing import deal, widen_validation
from hybrid_ssm.data.ema.corpus import Corpus
from hybrid_ssm.data.ema.degraded import DegradedSpeech, read_noises
from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.data.ema.download import MOCHA_URL, download_mocha
from hybrid_ssm.data.ema.drift import drift
from hybrid_ssm.data.ema.lengths import MAX_MISMATCH, check_length, check_shortfalls
from hybrid_ssm.data.ema.shifts import SHIFT_LIMIT, describe_shifts, find_shifts, mean_position
from hybrid_ssm.data.ema.trajectories import resample
from hybrid_ssm.data.folders import Recording, Selection
from hybrid_ssm.data.groups import groups_of
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.degradation import Degradation
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.self_supervised import RATE, Embedding, SelfSupervised
from hybrid_ssm.formats.articulography.reader import Articulograph
from hybrid_ssm.formats.audio.channels import AudioChannel, check_audio_channel
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.settings import plain, require


class MochaDataModule(DataModule):
    """A folder of audio files, each with an articulograph recording of the same stem.

    An utterance has ``name``, ``audio`` (its path), ``features (T, D)``, ``positions (T, C)`` in
    mm with NaN where a coil is lost, ``shortfall`` (the seconds by which the audio outlasts them),
    ``segments``, ``labels`` and ``label_fault`` (its phones, their file and why that could not be
    read; each may be None), and with a self-supervised model ``embedding (T, layers, E)``.

    A system may have other defaults than these, as the hybrid has for ``front_end``,
    ``batch_size``, ``folds`` and ``degradation``. They hold for each that is not given here.

    Args:
        root: the folder, nested or flat.
        test: patterns for the stems to test on; by default a share of the texts.
        val: patterns for the stems to validate on; by default a share of the texts.
        held_out: that share.
        channels: the channels to learn, by name; by default all but the reference coils.
        ema: what the files do not tell: the unit, the rate, the coils' names, the references.
        front_end: the acoustic features.
        ssl: a self-supervised model that gives further features.
        cutoff: positions are low-passed at this frequency, in Hz.
        shift_limit: move back the coils that sit over this many mm from their usual place in some
            utterances; 0 leaves them.
        drift_span: remove the coils' drift, smoothed over this many utterances; 0 leaves it in.
        max_mismatch: by how many seconds audio and articulography may differ in length.
        download: fetch this speaker of MOCHA-TIMIT into a folder under ``root``, and use that.
        download_url: where to fetch it from.
        batch_size: utterances in a batch.
        num_workers: processes that load batches.
        audio_channel: the channel that holds the speech, from 1, or mean; by default it is found.
        exclude: patterns for the stems or paths of files to leave out.
        label_tier: the TextGrid tier with the phones; by default the one that is named for them.
        group: what a share keeps together: text, speaker, utterance, or a regular expression for
            the name.
        folds: cross-fit an ensemble: validate on this many shares of the texts, each of which one
            member leaves out and the others learn from. 0, or patterns in ``val``, turn it off.
        degradation: how training degrades the audio.
    """

    name = "mocha"
    shuffle = True

    def __init__(
        self,
        root: Path | None = None,
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.1,
        channels: list[str] | None = None,
        ema: Articulograph = Articulograph(),
        front_end: MFCC = MFCC(),
        ssl: SelfSupervised = SelfSupervised(),
        cutoff: float = 20.0,
        shift_limit: float = SHIFT_LIMIT,
        drift_span: float = 0.0,
        max_mismatch: float = MAX_MISMATCH,
        download: Literal["fsew0", "msak0", "maps0"] | None = None,
        download_url: str = MOCHA_URL,
        batch_size: int = 16,
        num_workers: int = 0,
        audio_channel: AudioChannel = None,
        exclude: Selection = None,
        label_tier: str | None = None,
        group: str = "text",
        folds: int = 0,
        degradation: Degradation = Degradation(),
    ) -> None:
        super().__init__(batch_size, num_workers, test, val, held_out, group)
        if root is None:
            raise InputError("data.root: give a folder of audio and .ema files, as --data.root DIR")
        require(cutoff > 0, "cutoff", "a frequency above 0", cutoff)
        require(shift_limit >= 0, "shift_limit", "0 or more mm", shift_limit)
        if ssl.model:
            require(front_end.rate == RATE, "front_end.rate", f"{RATE} with ssl", front_end.rate)
        require(drift_span >= 0, "drift_span", "0 or more", drift_span)
        require(folds >= 0, "folds", "0 or more", folds)
        self.folds, self.degradation = folds if val is None else 0, degradation
        self.root = Path(root, download or "")
        self.chosen_channels, self.front_end, self.cutoff = channels, front_end, cutoff
        self.drift_span, self.max_mismatch = drift_span, max_mismatch
        self.ema, self.ssl, self.shift_limit = ema, ssl.anchored(), shift_limit
        self.settings |= {"ssl": plain(self.ssl), "folds": self.folds}
        self.download, self.download_url = download, download_url
        self.audio_channel = check_audio_channel(audio_channel)
        self.exclude, self.label_tier = exclude, label_tier

    def prepare_data(self) -> None:
        if self.download:
            download_mocha(self.download, self.root.parent, self.download_url)

    def describe(self) -> EMADescription:
        phones = {segment.phone for item in self.utterances for segment in item["segments"] or []}
        return {
            "channels": self.channels,
            "front_end": plain(self.front_end),
            "ssl": self._ssl,
            "phones": sorted(phones),
            "audio_channel": self.audio_channel,
            "label_tier": self.label_tier,
            "bandwidth": self._bandwidth,
            "folds": len(set(self.fold_of.values())),
            "references": plain(self.corpus.template),
        }

    @cached_property
    def channels(self) -> list[str]:
        """The names of the channels in ``positions``."""
        if self.trained_on:
            return self.trained_on["channels"]
        return plain(self.chosen_channels) or self.corpus.channels

    @cached_property
    def corpus(self) -> Corpus:
        """The files, and how they are read."""
        template = (self.trained_on or {}).get("references")
        wanted = self.wants if self.followed else None
        return Corpus(self.root, self.ema, self.exclude, template, wanted)

    @cached_property
    def utterances(self) -> list[Stored]:
        """The whole corpus, checked, in the order of its names."""
        corpus = self.corpus
        if not corpus.pairs:
            raise InputError(f"{self.root}: no audio file has articulography of its stem")
        head_motion = corpus.head_motion()
        for finding in [*corpus.left_out(), *(head_motion[1:] if head_motion else ())]:
            warnings.warn(finding, stacklevel=1)
        _ = self.channels, self._ssl, corpus.template  # once, before the threads ask for them
        items = prepare_all(self._prepare, corpus.pairs)
        shortfalls = {item["name"]: item["shortfall"] for item in items}
        with naming(self.root):
            if finding := check_shortfalls(shortfalls, self.max_mismatch):
                warnings.warn(finding, stacklevel=1)
        return items

    def split(self) -> dict[str, Sequence[Item]]:
        items = self.utterances
        names = [item["name"] for item in items]
        splits = self.divide(items)
        if self.folds and splits["val"] and not self.followed:
            heard = [index for index, side in self.known_sides(items).items() if side == "train"]
            groups = groups_of(names, self.group)
            splits = widen_validation(splits, groups, self.folds, self.held_out, heard)
        if not self.trained_on:
            _ = self._noises  # a bad folder is refused before training starts
        # No held-out articulography has a say in the offsets, not even in its own.
        learned = sorted(splits["train"] + (splits["val"] if self.folds else []))
        known = learned or sorted(set(range(len(items))) - set(splits["test"]))
        offsets = np.zeros_like(self._means)
        if self.shift_limit:
            offsets = find_shifts(self._means, self.shift_limit, known)
            self._tell_of_shifts(names, offsets)
        if self.drift_span and known:
            offsets = offsets + drift(self._means - offsets, known, self.drift_span)
        return {
            split: [
                _Shifted(items[i], offsets[i]) if offsets[i].any() else items[i] for i in chosen
            ]
            for split, chosen in splits.items()
        }

    @cached_property
    def fold_of(self) -> dict[str, int]:
        """The fold of each validation utterance by its name, if they are cross-fitted."""
        if not self.folds:
            return {}
        names = [item["name"] for item in self.utterances]
        groups = dict(zip(names, groups_of(names, self.group), strict=True))
        held = [item["name"] for item in self.splits["val"]]
        return dict(zip(held, deal([groups[name] for name in held], self.folds), strict=True))

    def served(self, side: str) -> Sequence[Item]:
        both = side == "train" and self.folds
        return [*self.splits["train"], *self.splits["val"]] if both else self.splits[side]

    def degrade(self, batch: Batch, seed: Sequence[int]) -> None:
        """Replace the features of some utterances in a batch by those of degraded audio."""
        if batch and self.degradation.share:
            self._degraded(batch, seed)

    @cached_property
    def _degraded(self) -> DegradedSpeech:
        sound = self.front_end, self.ssl, self.audio_channel
        return DegradedSpeech(self.served("train"), self.degradation, self._noises, *sound)

    @cached_property
    def _noises(self) -> list[np.ndarray]:
        how = self.degradation
        if how.noises is None:
            return []
        require(how.share > 0, "degradation.share", "above 0, for the noises to be heard", 0)
        return read_noises(Path(how.noises), self.front_end.rate)

    @cached_property
    def _bandwidth(self) -> float:
        return self.corpus.bandwidth(self.front_end.rate, self.audio_channel)

    @cached_property
    def _means(self) -> np.ndarray:
        return np.array([mean_position(item["positions"]) for item in self.utterances])

    @cached_property
    def _ssl(self) -> dict[str, Any] | None:
        return self.ssl.describe() if self.ssl.model else None

    @rank_zero_only
    def _tell_of_shifts(self, names: list[str], offsets: np.ndarray) -> None:
        findings = {
            "Shifted coils, moved back as the training files show (data.shift_limit)": offsets,
            "Shifted coils that no training file accounts for, left as they are": find_shifts(
                self._means - offsets, self.shift_limit
            ),
        }
        for heading, shifts in findings.items():
            if lines := describe_shifts(names, self.channels, shifts):
                print(f"{heading}:", *lines, sep="\n  ", file=sys.stderr)

    def _prepare(self, recording: Recording) -> Stored:
        audio, articulation = recording.audio, recording.articulation
        assert articulation
        sound = [self.front_end, self._ssl, self.audio_channel]
        coils = [self.ema, self.corpus.template, self.channels, self.cutoff, self.max_mismatch]
        inventory = (self.trained_on or {}).get("phones", ())
        item = cached(
            [audio, articulation],
            [self.name, *sound, *coils],
            lambda: self._compute(audio, articulation),
            name=recording.name,
            audio=str(audio),
            **self.corpus.labels(recording, self.label_tier, inventory),
        )
        return Stored(item.path, **item.extras, shortfall=float(item["shortfall"]))

    def _compute(self, audio: Path, articulation: Path) -> dict[str, np.ndarray]:
        with naming(audio):
            samples = read_audio(audio, self.front_end.rate, self.audio_channel)
            arrays = {"features": self.front_end(samples)}
            times = self.front_end.times(len(arrays["features"]))
        with naming(articulation):
            track = self.corpus.read(articulation)
            track.check_motion()
            seconds = len(samples) / self.front_end.rate
            arrays["shortfall"] = np.array(check_length(track, seconds, self.max_mismatch))
            arrays["positions"] = resample(track, self.channels, times, self.cutoff)
        if self.ssl.model:
            with naming(audio):
                arrays["embedding"] = Embedding(self.ssl, samples, times)[:]
        return arrays


class _Shifted(Stored):
    """An utterance with an offset taken from its positions."""

    def __init__(self, item: Stored, offset: np.ndarray) -> None:
        super().__init__(item.path, **item.extras)
        self.offset = offset

    def __getitem__(self, key: str) -> Any:
        value = super().__getitem__(key)
        return value - self.offset if key == "positions" else value
