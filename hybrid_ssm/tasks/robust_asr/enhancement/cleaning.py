"""Cleaning a recording in segments: the noise and the channel first, then the bank of filters."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.features.etsi import BANDS
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.enhancement import caution
from hybrid_ssm.tasks.robust_asr.enhancement.environment import (
    Channel,
    NoisySpeech,
    first_channel,
    first_noise,
    long_term_channel,
)
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import Method, filter_bank
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior
from hybrid_ssm.tasks.robust_asr.pauses import pause_doubt, paused_ends

# Frames overlap and noise persists, so a frame tells the chain far less than its density claims.
_ACOUSTIC_SCALE = 0.2
_STRANGE_SCALE = 0.15  # more for an unknown voice, whose sounds follow the chain less
_LONG_TERM = 0.6  # the share of the long-term spectrum's departure that is put down to the channel
_FOCUS = 0.02  # the weight below which a filter is not worth linearising again
_STIFFNESS, _ANCHOR = 0.001, 0.5  # the weights of the first guesses, for each frame
_MEMORY = 0.5  # the share of the channel's statistics that one segment hands to the next
_DEEPEST = 3.0  # the most log power that a band loses where the noise is in doubt: 13 dB


@dataclass(frozen=True)
class Cleaning:
    """How the enhancer is run. None of this needs new training.

    Args:
        method: ``kalman`` filters; ``steady``, with steady-state gains; ``iterated``, linearised
            again in each frame; or ``unscented``.
        smooth: let each filter use later frames too.
        weights: the filters are combined by their own ``innovations``, as in the paper, or by the
            forward-backward pass of the components' Markov ``chain``.
        noise: taken from the ``pauses`` at the ends, or re-estimated from all frames by EM, which
            starts from those (``em``) or from the ``quietest`` frames and stays near them.
        channel: estimate the channel and the recording level, and remove them.
        passes: iterations of EM for the noise and the channel.
        bounded: keep the channel to what a microphone or a line can do, so that it does not absorb
            what is new in a voice.
        fall_back: where no pause shows the noise alone, or the model does not fit the voice, take
            the noise to be steady, remove less, and warn.
    """

    method: Method = "steady"
    smooth: bool = True
    weights: Literal["innovations", "chain"] = "chain"
    noise: Literal["pauses", "em", "quietest"] = "em"
    channel: bool = True
    passes: int = 3
    bounded: bool = False
    fall_back: bool = False

    def __post_init__(self) -> None:
        choices = {"method": get_args(Method), "weights": ("innovations", "chain")}
        for name, known in (choices | {"noise": ("pauses", "em", "quietest")}).items():
            require(getattr(self, name) in known, name, " or ".join(known), getattr(self, name))
        require(1 <= self.passes <= 100, "passes", "1 to 100", self.passes)


class Estimate(NamedTuple):
    """The clean ``speech (T, n)``, and its ``log_snr (T, bands)`` against the noise.

    The doubts, from 0 to 1, say how far it fell back: because the speech is ``unbroken``, without a
    pause, or because its voice is ``strange`` to the model.
    """

    speech: Tensor
    log_snr: Tensor
    unbroken: float
    strange: float


class Cleaner:
    """Takes the segments of one recording in order. ``gain`` is a guess at its level, in log power.

    The channel is learned by online EM: each segment starts from the statistics of those before it.
    """

    def __init__(
        self, prior: SpeechPrior, observation: LogAddObservation, how: Cleaning, gain: float = 0.0
    ) -> None:
        self.prior, self.observation, self.how = prior, observation, how
        self.components = prior.components()
        self.speech = Gaussian(self.components.mean, self.components.cov)
        self.channel = self.start = first_channel(observation, gain if how.channel else 0.0)

    def __call__(self, y: Tensor, pauses: np.ndarray) -> Estimate:
        """The clean frames of ``y (T, n)``, whose ``pauses (T,)`` are taken for noise alone."""
        how, to_bands = self.how, self.observation.to_bands.T
        guess = first_noise(self.observation, y[pauses])
        unbroken = strange = 0.0
        if how.fall_back:
            levels = (y @ to_bands)[:, :BANDS].mean(1).numpy(force=True)
            if how.channel and self.channel is self.start:
                self.channel = self._long_term_start(y, pauses)
            careful = self._adapt(y, guess, 1.0)[0]  # in which the noise cannot take the voice
            strange = caution.misfit(careful, self.prior.weights, self.observation, y)
            unbroken = pause_doubt(levels, pauses)
            # True pauses also show a noise's bursts, which the quietest frames leave out.
            if unbroken < 1 and strange < 0.5 and (ends := paused_ends(levels, pauses)) is not None:
                guess, unbroken = first_noise(self.observation, y[ends]), 0.0
        noisy, channel = self._adapt(y, guess, max(unbroken, strange))
        if how.channel:
            precision = self.start.precision.lerp(channel.precision, _MEMORY)
            self.channel = Channel(channel.mean, precision)
        probs = None
        if how.weights == "chain":
            evidence = (_ACOUSTIC_SCALE + _STRANGE_SCALE * strange) * noisy.log_densities(y)[None]
            probs = forward_backward(evidence, self.prior.transition, self.prior.weights).probs[0]
        # The channel shifts speech and noise alike if it is first taken from the noise.
        noise = Gaussian(noisy.noise.mean - noisy.channel, noisy.noise.cov)
        bank = self.components, self.observation, noise, y - noisy.channel
        focus = None if probs is None else probs > _FOCUS
        means, log_densities = filter_bank(*bank, how.method, how.smooth, focus)
        probs = self._probs(log_densities) if probs is None else probs
        speech = (means * probs[:, None]).sum(2)
        lift = unbroken * ((y - noisy.channel - speech) @ to_bands - _DEEPEST).clamp(min=0)
        log_snr = (speech - noise.mean) @ to_bands + lift
        return Estimate(speech + lift @ self.observation.from_bands.T, log_snr, unbroken, strange)

    def _long_term_start(self, y: Tensor, pauses: np.ndarray) -> Channel:
        """A first channel nearer the long-term spectrum, since EM would not find a narrow band."""
        mean = long_term_channel(self.observation, self.speech, self.prior.weights, y, y[pauses])
        return self.start._replace(mean=self.start.mean.lerp(mean, _LONG_TERM))

    def _adapt(self, y: Tensor, guess: Gaussian, doubt: float) -> tuple[NoisySpeech, Channel]:
        """EM for the noise and the channel."""
        how, channel = self.how, self.channel
        if how.fall_back:
            guess = caution.first_guess(guess, self.observation, doubt)
        if how.bounded:
            stiff = channel.precision + len(y) * _STIFFNESS * self.start.precision
            channel = channel._replace(precision=stiff)
        priors = None if how.noise == "pauses" else guess, channel if how.channel else None
        anchor = _ANCHOR * len(y) if how.noise == "quietest" else 0.0
        anchor *= doubt if how.fall_back else 1
        noisy = NoisySpeech(self.observation, self.speech, guess, channel.mean)
        for _ in range(how.passes if any(priors) else 0):
            noise, channel = noisy.maximise(y, self._probs(noisy.log_densities(y)), *priors, anchor)
            if how.fall_back:
                noise = caution.restrained(noise, guess, doubt)
            noisy = NoisySpeech(self.observation, self.speech, noise, channel.mean)
        return noisy, channel

    def _probs(self, log_densities: Tensor) -> Tensor:
        """Each frame's probabilities ``(T, K)`` of the components, by that frame alone."""
        return torch.softmax(log_densities + self.prior.weights.log(), 1)
