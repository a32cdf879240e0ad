"""Observations with their phones, for the hidden dynamic model: tokens, or labelled speech."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from hybrid_ssm.data.base import DataModule
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.cache import cached, prepare_all
from hybrid_ssm.data.folders import Recording, Selection, find_recordings
from hybrid_ssm.data.hdm.description import HDMDescription, Resonances
from hybrid_ssm.data.hdm.formants import NEUTRAL, formant_targets, resonance_targets
from hybrid_ssm.data.hdm.front_end import CEPSTRA, ResonanceFrontEnd, talker_scale
from hybrid_ssm.data.hdm.tokens import PHONES, Tokens, generate_tokens, read_tokens
from hybrid_ssm.data.phones import phone_classes
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.bandwidth import bandwidth
from hybrid_ssm.features.lpc_cepstra import CEILING
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.features.phone_frames import UNALIGNED, label_frames, phone_numbers
from hybrid_ssm.formats.audio.channels import AudioChannel, check_audio_channel
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.formats.labels.reader import Segment, read_labels
from hybrid_ssm.settings import plain, require

_FRONT_END = MFCC(window=0.025, shift=0.01, deltas=0)
_HEARD, _HEARD_SECONDS = 20, 10  # the recordings that the talker is judged by, and how much of each


class HDMDataModule(DataModule):
    """Synthetic tokens, a file of tokens, or a folder of audio with phone labels.

    An utterance has ``name``, ``features (T, m)``, the numbers of its ``phones (T,)``, which are
    all -1 if it has no boundaries, and its ``transcription``, numbered from 1 since padding is 0.

    Args:
        root: a .npz file of tokens, or a folder of audio and label files; by default, tokens are
            generated.
        test: patterns for the stems to test on; tokens are named token_001 and so on. By default a
            share of the audio, none of a token file, and extra generated tokens.
        val: patterns for the stems to validate on, with the same defaults.
        held_out: that share.
        tokens: how many tokens to generate for training.
        seed: draws the generated tokens, their time constants and both of their networks.
        boundaries: false ignores the times in the labels, so that the model has to align them.
        new_phones: accept phones outside ARPAbet, MOCHA's symbols and SAMPA.
        front_end: the acoustic features, for audio.
        batch_size: utterances in a batch.
        num_workers: processes that load batches.
        audio_channel: the channel that holds the speech, from 1, or mean; by default it is found.
        group: what a share keeps together: text, speaker, utterance, or a regular expression for
            the name.
        resonances: put LPC cepstra before the other features, and tie the state to them by physics.
        formant_scale: with those, the talker's formants over a man's; by default from the pitch.
    """

    name = "hdm"

    def __init__(
        self,
        root: Path | None = None,
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.1,
        tokens: int = 64,
        seed: int = 0,
        boundaries: bool = True,
        new_phones: bool = False,
        front_end: MFCC = _FRONT_END,
        batch_size: int = 64,
        num_workers: int = 0,
        audio_channel: AudioChannel = None,
        group: str = "text",
        resonances: bool = False,
        formant_scale: float | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers, test, val, held_out, group)
        require(tokens >= 1, "tokens", "1 or more", tokens)
        require(seed >= 0, "seed", "0 or more", seed)
        likely = formant_scale is None or (resonances and 0.7 <= formant_scale <= 1.7)
        require(likely, "formant_scale", "0.7 to 1.7, and resonances", formant_scale)
        self.resonances, self.formant_scale = resonances, formant_scale
        self.root = None if root is None else Path(root)
        self.count, self.seed, self.front_end = tokens, seed, front_end
        self.boundaries, self.new_phones = boundaries, new_phones
        self.audio_channel = check_audio_channel(audio_channel)

    def describe(self) -> HDMDescription:
        if self._is_speech:
            return self._describe_speech()
        tokens = self._tokens
        return {
            "phones": self.phones,
            "manners": ["all"] * len(self.phones),
            "channels": tokens["observations"].shape[1],
            "front_end": None,
            "z0": plain(tokens["z0"]),
            "centre": plain(tokens["centre"]),
            "start": {k.split("_")[1]: v for k, v in tokens.items() if k.startswith("start_")},
            "true": {k.split("_")[1]: v for k, v in tokens.items() if k.startswith("true_")},
        }

    def _describe_speech(self) -> HDMDescription:
        classes = phone_classes(self.phones)
        description: HDMDescription = {
            "phones": self.phones,
            "manners": [classes[phone] for phone in self.phones],
            "channels": self._features.size,
            "front_end": plain(self.front_end),
            "z0": list(NEUTRAL),
            "centre": list(NEUTRAL),
            "start": {"targets": formant_targets(self.phones)},
            "true": {},
            "audio_channel": self.audio_channel,
        }
        if lpc := self._resonances:
            targets = resonance_targets(self.phones, lpc["scale"], lpc["ceiling"])
            description["z0"] = description["centre"] = targets[-1].tolist()
            description["start"], description["resonances"] = {"targets": targets[:-1]}, lpc
        return description

    @cached_property
    def _resonances(self) -> Resonances | None:
        if self.trained_on:
            return self.trained_on.get("resonances")
        if not self.resonances:
            return None
        rate, recordings = self.front_end.rate, [each for each, _ in self._labelled]
        heard = prepare_all(
            lambda each: read_audio(each.audio, rate, self.audio_channel)[: _HEARD_SECONDS * rate],
            recordings[:: math.ceil(len(recordings) / _HEARD)],
        )
        band = bandwidth(np.concatenate(heard), rate)
        with naming(self.root):
            scale = self.formant_scale or talker_scale(heard, rate)
        ceiling = min(scale * CEILING, band)
        return {"cepstra": CEPSTRA, "ceiling": ceiling, "band": band, "scale": scale}

    @property
    def _features(self) -> MFCC | ResonanceFrontEnd:
        if lpc := self._resonances:
            return ResonanceFrontEnd(self.front_end, lpc["ceiling"], lpc["cepstra"])
        return self.front_end

    @cached_property
    def phones(self) -> list[str]:
        """The inventory. Those of a token file are named by their numbers."""
        if self.trained_on:
            return self.trained_on["phones"]
        if self._is_speech:
            found = {segment.phone for _, segments in self._labelled for segment in segments}
            return sorted(found)
        if self.root is None:
            return PHONES
        tables = [
            self._tokens[name] for name in ("true_phi", "true_targets") if name in self._tokens
        ]
        return list(map(str, range(len(tables[0]) if tables else self._tokens["phones"].max() + 1)))

    def split(self) -> dict[str, Sequence[Item]]:
        if self.trained_on and bool(self.trained_on["front_end"]) != self._is_speech:
            wanted = "a folder of audio" if self.trained_on["front_end"] else "tokens"
            raise InputError(f"{self.root}: the model can only be scored on {wanted}")
        items: Sequence[Item] = self._speech() if self._is_speech else self._token_items()
        names = [item["name"] for item in items]
        test, val, share = self.test, self.val, self.held_out * self._is_speech
        if self.root is None:
            extra = names[self.count :]
            test, val = extra[::2] if test is None else test, extra[1::2] if val is None else val
        splits = self.divide(items, test=test, val=val, share=share)
        return {split: [items[index] for index in indices] for split, indices in splits.items()}

    @property
    def _is_speech(self) -> bool:
        return self.root is not None and self.root.is_dir()

    @cached_property
    def _tokens(self) -> Tokens:
        if self.resonances and (self.root is None or self.root.exists()):
            raise InputError("resonances need speech: give --data.root a folder of labelled audio")
        if self.root is None:
            return generate_tokens(
                self.count + 2 * math.ceil(self.held_out * self.count), self.seed
            )
        return read_tokens(self.root)

    def _token_items(self) -> list[Item]:
        observations, phones = self._tokens["observations"], self._tokens["phones"]
        with naming(self.root):
            if phones.max() >= len(self.phones):
                raise InputError(f"unknown phone {phones.max()}; the model has {len(self.phones)}")
            channels = self.trained_on["channels"] if self.trained_on else observations.shape[1]
            require(observations.shape[1] == channels, "channels", channels, observations.shape[1])
        cuts = self._tokens["lengths"].cumsum()[:-1]
        pairs = zip(np.split(observations, cuts), np.split(phones, cuts), strict=True)
        return [
            {
                "name": f"token_{number:03}",
                "features": features,
                "transcription": said[np.diff(said, prepend=-1) != 0] + 1,
                "phones": said if self.boundaries else np.full_like(said, UNALIGNED),
            }
            for number, (features, said) in enumerate(pairs, 1)
        ]

    @cached_property
    def _labelled(self) -> list[tuple[Recording, list[Segment]]]:
        def read(recording: Recording) -> tuple[Recording, list[Segment]]:
            if recording.labels is None:
                raise InputError(f"{recording.audio}: no label file of this stem")
            segments = read_labels(recording.labels)
            untimed = [Segment(math.nan, math.nan, segment.phone) for segment in segments]
            return recording, segments if self.boundaries else untimed

        assert self.root
        recordings, _ = find_recordings(self.root)
        return prepare_all(read, [each for each in recordings if self.wants(each.name, each.audio)])

    def _speech(self) -> list[Item]:
        front_end, checked = self._features, not (self.new_phones or self.trained_on)
        strange = {
            p for p, kind in phone_classes(self.phones).items() if checked and kind == "other"
        }

        def prepare(labelled: tuple[Recording, list[Segment]]) -> Item:
            recording, segments = labelled
            if unknown := sorted(strange.intersection(segment.phone for segment in segments)):
                raise InputError(
                    f"{recording.labels}: unknown phone {', '.join(map(repr, unknown))}; "
                    "if that is no mistake, pass --data.new_phones true"
                )
            assert recording.labels
            with naming(recording.labels):
                said = phone_numbers([segment.phone for segment in segments], self.phones)
            return cached(
                [recording.audio, recording.labels],
                [self.name, front_end, self.phones, self.boundaries, self.audio_channel],
                lambda: self._compute(recording, segments),
                name=recording.name,
                transcription=np.array(said) + 1,
            )

        return prepare_all(prepare, self._labelled)

    def _compute(self, recording: Recording, segments: list[Segment]) -> dict[str, np.ndarray]:
        with naming(recording.audio):
            samples = read_audio(recording.audio, self.front_end.rate, self.audio_channel)
            features = self._features(samples)
        with naming(recording.labels):
            times = self.front_end.times(len(features))
            _, phones, covered = label_frames(segments, self.phones, times)
        return {"features": np.where(covered[:, None], features, np.nan), "phones": phones}
