"""Using a trained hidden dynamic model: trajectories, alignments and scores of transcriptions."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.data.hdm.front_end import front_end_of
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.bandwidth import missing_band
from hybrid_ssm.features.phone_frames import UNALIGNED, label_frames, phone_numbers
from hybrid_ssm.files import warn_of
from hybrid_ssm.formats.audio.reader import Audio, audio_name, read_audio
from hybrid_ssm.formats.labels.reader import Segment, read_labels
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.nn.resonances import lowest_resonances
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.hdm.parameters import HDMParameters
from hybrid_ssm.tasks.hdm.survivors import search

Speech = Audio | np.ndarray | Tensor  # audio, or its features (T, m)
Transcription = str | Sequence[str]  # phones, in a list or separated by spaces

_TOKEN_SHIFT = 0.01  # seconds: tokens have no time of their own
_FORMANTS = ["f1", "f2", "f3"]
_WITHOUT_FORMANTS = "stop", "fricative", "silence"


class HDMModel(HDMParameters):
    """Each method takes a file, ``(samples, sample_rate)``, or an array of features ``(T, m)``."""

    methods = ("smoother", "filter")

    def __init__(self, description: HDMDescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description, settings)
        self.audio_channel = description.get("audio_channel")
        self.front_end = front_end_of(description)

    @torch.no_grad()
    def invert(
        self, audio: Speech, labels: Path | str | None = None, method: str = "smoother"
    ) -> Track:
        """The hidden trajectory in Hz, which for a model of resonances is F1, F2 and F3.

        ``labels`` is a label file, which is aligned first if it has no times. Without one, the
        phones are recognised.
        """
        require(method in self.methods, "method", " or ".join(self.methods), method)
        frames = self._features(audio)
        if labels is None:
            return self.track(frames, search(self(), frames).phones, method)
        with naming(labels):
            segments, times = read_labels(Path(labels)), self._times(frames)
            said, given, _ = label_frames(segments, self.phones, times)
            phones = torch.from_numpy(given)[None].to(self.device)
            if given[0] == UNALIGNED:
                phones = search(self(), frames, [said]).phones
        return self.track(frames, phones, method)

    @torch.no_grad()
    def align(self, audio: Speech, transcription: Transcription) -> list[Segment]:
        """The ``(start, end, phone)`` of each phone of a transcription, in seconds."""
        frames, said = self._features(audio), self._numbers(transcription)
        places = search(self(), frames, [said]).places[0].numpy(force=True)
        times = self._times(frames)
        changes = np.flatnonzero(np.diff(places))
        edges = [0.0, *(times[changes] + times[changes + 1]) / 2, times[-1] + times[0]]
        spans = zip(edges, edges[1:], said, strict=False)
        return [Segment(float(start), float(end), self.phones[p]) for start, end, p in spans]

    @torch.no_grad()
    def rank(
        self, audio: Speech, transcriptions: Sequence[Transcription]
    ) -> list[tuple[int, float]]:
        """``(index, log-likelihood)`` for each of the transcriptions, best first.

        Each is scored along its own alignment. One with more phones than there are frames gets
        minus infinity.
        """
        several = not isinstance(transcriptions, str) and len(transcriptions) > 0
        require(several, "transcriptions", "a list of one or more", transcriptions)
        frames, said = self._features(audio), list(map(self._numbers, transcriptions))
        scores = [-math.inf] * len(said)
        if possible := [i for i, each in enumerate(said) if len(each) <= frames.lengths[0]]:
            copies = Frames.read(frames.values.expand(len(possible), -1, -1), None)
            found = search(self(), copies, [said[i] for i in possible]).log_likelihood
            for index, score in zip(possible, found.tolist(), strict=True):
                scores[index] = score
        return sorted(enumerate(scores), key=lambda pair: -pair[1])

    def track(self, frames: Frames, phones: Tensor, method: str) -> Track:
        """The hidden trajectory of one utterance, given its ``phones (1, T)``."""
        posterior = self().infer(frames, phones, smoothed=method == "smoother")
        means, variances = (v[0].numpy(force=True) for v in (posterior.means, posterior.variances))
        channels = [f"z{axis + 1}" for axis in range(means.shape[1])]
        if self.resonances:
            channels = list(_FORMANTS)
            means, _, variances = lowest_resonances(
                means, variances, self.resonances.rate, len(channels)
            )
            # In these phones the state follows whatever peaks there are, and a formant could be
            # wherever the talker ever has it.
            blind = np.isin(self.description["manners"], _WITHOUT_FORMANTS)
            targets = self.dynamics.targets[:, : len(channels)].numpy(force=True)
            spread = targets[blind if blind.all() else ~blind].var(0)
            variances += blind[phones[0].tolist(), None] * spread
        return Track(self._times(frames), channels, means, np.sqrt(variances), "Hz")

    def _features(self, audio: Speech) -> Frames:
        channels = self.description["channels"]
        if not isinstance(audio, np.ndarray | Tensor):
            if self.front_end is None:
                raise InputError(
                    "this model learned from tokens and knows no audio: train with --data.root DIR"
                )
            name, rate = audio_name(audio), self.front_end.rate
            with naming(name):
                samples = read_audio(audio, rate, self.audio_channel)
                audio = self.front_end(samples)
            lpc = self.description.get("resonances")
            if lpc and (lack := missing_band(samples, rate, lpc["band"])):
                warn_of(name, lack)
        y = as_tensor("features", audio).to(self.device, torch.float64)
        fits = y.ndim == 2 and len(y) > 0 and y.shape[1] == channels
        require(fits, "features", f"the shape (frames, {channels})", tuple(y.shape))
        return Frames.read(y[None], None, name="features")

    def _times(self, frames: Frames) -> np.ndarray:
        count = frames.values.shape[1]
        return (
            self.front_end.times(count)
            if self.front_end
            else (np.arange(count) + 0.5) * _TOKEN_SHIFT
        )

    def _numbers(self, transcription: Transcription) -> list[int]:
        phones = transcription.split() if isinstance(transcription, str) else transcription
        return phone_numbers([str(phone) for phone in phones], self.phones)
