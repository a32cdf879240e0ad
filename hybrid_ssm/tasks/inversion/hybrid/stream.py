"""Inversion of audio as it arrives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import soxr
import torch

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.nn.cells import State
from hybrid_ssm.pieces import pieces
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.hybrid.chains import filter_onward
from hybrid_ssm.tasks.inversion.model import InversionModel

_BLOCK = 3000  # frames that go through the networks at once


class Stream:
    """A causal hybrid at work on one recording: `push` its chunks, then `finish`.

    The tracks returned, end to end, are what ``invert`` gives for the whole recording. Memory does
    not grow with its length.
    """

    def __init__(
        self, model: InversionModel, networks: Any, combine: Callable[..., Any], sample_rate: float
    ) -> None:
        require(1000 <= sample_rate <= 1e6, "sample_rate", "1,000 to 1,000,000 Hz", sample_rate)
        self._model, self._networks, self._combine = model, networks, combine
        self._front_end = model.front_end
        rate, encoder = self._front_end.rate, networks[0].encoder
        self._resampler = soxr.ResampleStream(sample_rate, rate, 1) if sample_rate != rate else None
        self._samples, self._skip, self._peak = np.zeros(0, np.float32), 0, 0.0
        self._ahead, self._margin = encoder.ahead, encoder.behind + encoder.ahead
        self._inputs = torch.zeros(1, encoder.behind, self._front_end.size, device=model.device)
        self._beliefs: list[State | None] = [None] * len(networks)
        self._emitted, self._finished = 0, False

    def push(self, samples: Any) -> Track:
        """Take the next ``samples (N,)``, and return the frames that they complete, if any."""
        require(np.ndim(samples) == 1, "samples", "one channel, (N,)", np.shape(samples))
        rate = self._front_end.rate
        chunk = read_audio((samples, rate), rate) if len(samples) else self._samples[:0]
        return self.advance(self._features(chunk, last=False), last=False)

    def finish(self) -> Track:
        """End the recording, and return the frames that were waiting for later audio."""
        return self.advance(self._features(self._samples[:0], last=True), last=True)

    def _features(self, chunk: np.ndarray, last: bool) -> np.ndarray:
        if self._finished:
            raise InputError("this stream is finished: start another")
        self._finished, front_end = last, self._front_end
        if self._resampler:
            chunk = self._resampler.resample_chunk(chunk, last=last)
        # With a shift longer than the window, the next frame may start beyond what has arrived.
        self._samples = np.concatenate([self._samples, chunk])
        if len(self._samples) < self._skip + front_end.frame:
            return np.zeros((0, front_end.size))
        power = front_end.band_power(self._samples[self._skip :])
        self._samples = self._samples[self._skip + (len(power) - 1) * front_end.hop :]
        self._skip = front_end.hop
        features, self._peak = front_end.running_cepstra(power, self._peak)
        return features

    @torch.no_grad()
    def advance(self, features: np.ndarray, last: bool) -> Track:
        """Take the next ``features (T, D)``, and return the frames that they complete."""
        model = self._model
        new = model.feature_scale(torch.as_tensor(features, device=model.device)).float()[None]
        beyond = new.new_zeros(1, self._ahead * last, new.shape[2])
        inputs = torch.cat([self._inputs, new, beyond], 1)
        count = max(0, inputs.shape[1] - self._margin)
        both = np.empty((2, count, len(model.channels)))
        for own, *_ in pieces(count, _BLOCK):
            members, block = [], inputs[:, own.start : own.stop + self._margin]
            for m, network in enumerate(self._networks):
                *moments, self._beliefs[m] = filter_onward(
                    network.evidence(block), self._beliefs[m]
                )
                members.append(network.positions(*moments))
            estimate = model.in_millimetres(*self._combine(members))
            both[:, own] = torch.cat(estimate).numpy(force=True)
        times = self._front_end.times(count, first=self._emitted)
        self._inputs, self._emitted = inputs[:, count:], self._emitted + count
        return Track(times, list(model.channels), *both)
