"""Cleaning a recording in segments: the noise and the channel first, then the bank of filters."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.gaussian import Gaussian, diagonal
from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.enhancement import fallback
from hybrid_ssm.tasks.robust_asr.enhancement.environment import (
    Channel,
    NoisySpeech,
    first_channel,
    first_noise,
    long_term_channel,
)
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import Components, Method, filter_bank
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.network import NoiseNetwork
from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior

# Frames overlap and noise persists, so a frame tells the chain far less than its density claims.
_ACOUSTIC_SCALE = 0.2
_FOCUS = 0.02  # the weight below which a filter is not worth linearising again
_MEMORY = 0.5  # the share of the channel's statistics that one segment hands to the next
# For a familiar voice, and for an unfamiliar one:
_NETWORK = 0.5, 0.88  # the weight of the network's estimate in the result
_GUIDANCE = 0.1, 0.4  # and in a guided run's choice of components
_LONG_TERM = 0.6  # the share of the long-term spectrum's departure that is put down to the channel
_STIFFNESS, _ANCHOR = 0.001, 0.15  # guided EM's weights, per frame, on its first channel and noise
_GROWTH = 3.0  # what guided EM may multiply the noise's variance by
_RUNAWAY = 8.0  # standard deviations from the components' means


@dataclass(frozen=True)
class Cleaning:
    """How the enhancer is run. None of this needs new training.

    Args:
        method: ``kalman`` filters; ``steady``, with steady-state gains; ``iterated``, linearised
            again in each frame; or ``unscented``.
        smooth: let each filter use later frames too.
        weights: the filters are combined by their own ``innovations``, as in the paper, or by the
            forward-backward pass of the components' Markov ``chain``.
        noise: taken from the ``pauses`` at the ends, or re-estimated from all frames (``em``).
        channel: estimate the channel and the recording level, and remove them.
        passes: iterations of EM for the noise and the channel.
        fall_back: blend in the network's estimate. Where it hears no pauses at the ends, or
            speech that the filters erased, run them again with the noise held near its estimate.
    """

    method: Method = "steady"
    smooth: bool = True
    weights: Literal["innovations", "chain"] = "chain"
    noise: Literal["pauses", "em"] = "em"
    channel: bool = True
    passes: int = 3
    fall_back: bool = True

    def __post_init__(self) -> None:
        choices = {"method": get_args(Method), "weights": ("innovations", "chain")}
        for name, known in (choices | {"noise": ("pauses", "em")}).items():
            require(getattr(self, name) in known, name, " or ".join(known), getattr(self, name))
        require(1 <= self.passes <= 100, "passes", "1 to 100", self.passes)


class Estimate(NamedTuple):
    """The clean ``speech (T, n)``, the ``noise (n,)`` beside it, and the ``channel`` of both.

    ``unfamiliar``, from 0 to 1, is how far the network's weight rose for an unfamiliar voice.
    """

    speech: Tensor
    noise: Tensor
    channel: Channel
    unfamiliar: float = 0.0

    def toward(self, other: "Estimate", share: float) -> "Estimate":
        """A blend of two."""
        channel = Channel(
            *(a.lerp(b, share) for a, b in zip(self.channel, other.channel, strict=True))
        )
        speech, noise = self.speech.lerp(other.speech, share), self.noise.lerp(other.noise, share)
        return Estimate(speech, noise, channel, share * other.unfamiliar)


class Cleaner:
    """Takes the segments of one recording in order. ``gain`` is a guess at its level, in log power.

    The channel is learned by online EM: each segment starts from the statistics of those before it.
    """

    def __init__(
        self,
        prior: SpeechPrior,
        observation: LogAddObservation,
        network: NoiseNetwork | None,
        how: Cleaning,
        gain: float = 0.0,
    ) -> None:
        if how.fall_back and not network:
            raise InputError("model.cleaning.fall_back needs a model trained with network_steps")
        self.prior, self.observation, self.how = prior, observation, how
        self.network, self.components = network if how.fall_back else None, prior.components()
        self.speech = Gaussian(self.components.mean, self.components.cov)
        self.channel = self.start = first_channel(observation, gain if how.channel else 0.0)

    def __call__(self, y: Tensor, pauses: np.ndarray, hand_on: bool) -> Estimate:
        """The clean frames of ``y (T, n)``, whose ``pauses (T,)`` are taken for noise alone.

        With ``hand_on``, later segments start from this one's channel.
        """
        noisy, channel = self._adapt(y, first_noise(self.observation, y[pauses]), self.channel)
        estimate = self._filter(y, noisy, channel, noisy.log_densities(y))
        if self.network:
            added, variances = (x[0] for x in self.network(self._powers(y)[None]))
            guide = y - added
            # The network takes some bursts of noise for speech, so only a gross loss counts here.
            erased = self._erased(y, estimate, guide, fallback.GROSS)
            estimate = _with_network(estimate, guide, _NETWORK[0])
            if weight := max(erased, fallback.lacks_pauses(self._powers(guide))):
                estimate = estimate.toward(self._guided(y, guide, variances), weight)
        if self.how.channel and hand_on:
            mean, precision = estimate.channel
            self.channel = Channel(mean, self.start.precision.lerp(precision, _MEMORY))
        return estimate

    def background(self, y: Tensor) -> Estimate:
        """The clean frames of a ``y (T, n)`` of noise alone, which tells nothing of the channel."""
        noise = first_noise(self.observation, y)
        noisy = NoisySpeech(self.observation, self.speech, noise, self.channel.mean)
        return self._filter(y, noisy, self.channel, noisy.log_densities(y))

    def _guided(self, y: Tensor, guide: Tensor, variances: Tensor) -> Estimate:
        """A second run of the filters, held near the network's estimate ``guide (T, n)``."""
        pauses = fallback.noisiest_frames(self._powers(y), self._powers(guide))
        mean, precision = self.channel
        if self.how.channel and self.channel is self.start:  # EM would not find a narrow band
            usual = long_term_channel(self.observation, self.speech, self.prior.weights, guide)
            mean = mean.lerp(usual, _LONG_TERM)
        start = Channel(mean, precision + len(y) * _STIFFNESS * self.start.precision)
        noisy, channel = self._adapt(
            y, first_noise(self.observation, y[pauses]), start, anchored=True
        )
        unfamiliar = fallback.unfamiliar_voice(noisy, self.prior.weights, self.observation, y)

        spreads = variances[:, None] + diagonal(self.speech.cov)
        gaps = (guide - channel.mean)[:, None] - self.speech.mean
        agreement = -(gaps.square() / spreads + spreads.log()).sum(-1) / 2
        guidance = float(np.interp(unfamiliar, (0, 1), _GUIDANCE))
        estimate = self._filter(y, noisy, channel, noisy.log_densities(y) + guidance * agreement)
        unfamiliar = max(unfamiliar, self._erased(y, estimate, guide, fallback.SLIGHT))
        share = float(np.interp(unfamiliar, (0, 1), _NETWORK))
        return _with_network(estimate._replace(unfamiliar=unfamiliar), guide, share)

    def _erased(
        self, y: Tensor, estimate: Estimate, guide: Tensor, ends: tuple[float, float]
    ) -> float:
        filters = self._powers(estimate.speech + estimate.channel.mean)
        return fallback.erased_speech(self._powers(y), filters, self._powers(guide), ends)

    def _adapt(
        self, y: Tensor, guess: Gaussian, channel: Channel, anchored: bool = False
    ) -> tuple[NoisySpeech, Channel]:
        """EM for the noise and the channel. An ``anchored`` noise stays near its ``guess``."""
        how, anchor = self.how, anchored * _ANCHOR * len(y)
        priors = guess if how.noise == "em" else None, channel if how.channel else None
        noisy = NoisySpeech(self.observation, self.speech, guess, channel.mean)
        for _ in range(how.passes if any(priors) else 0):
            noise, channel = noisy.maximise(y, self._probs(noisy.log_densities(y)), *priors, anchor)
            noise = fallback.at_most(noise, _GROWTH * guess.cov) if anchored else noise
            noisy = NoisySpeech(self.observation, self.speech, noise, channel.mean)
        return noisy, channel

    def _filter(
        self, y: Tensor, noisy: NoisySpeech, channel: Channel, evidence: Tensor
    ) -> Estimate:
        """Run the bank. The chain weighs its filters by the log ``evidence (T, K)``."""
        how, prior, probs = self.how, self.prior, None
        if how.weights == "chain":
            scaled = _ACOUSTIC_SCALE * evidence[None]
            probs = forward_backward(scaled, prior.transition, prior.weights).probs[0]
        # The channel shifts speech and noise alike if it is first taken from the noise.
        noise = Gaussian(noisy.noise.mean - noisy.channel, noisy.noise.cov)
        focus = None if probs is None else probs > _FOCUS

        def run(components: Components) -> tuple[Tensor, Tensor]:
            bank = components, self.observation, noise, y - noisy.channel
            means, log_densities = filter_bank(*bank, how.method, how.smooth, focus)
            weights = self._probs(log_densities) if probs is None else probs
            return (means * weights[:, None]).sum(2), weights

        # An autoregression that is unstable runs away wherever noise hides the speech for long.
        stable = self.components.lags.abs().sum(1).max() < 1
        with suppress(NumericalError):
            speech, weights = run(self.components)
            gaps = speech - weights @ self.speech.mean
            if (
                stable
                or (gaps.abs() < _RUNAWAY * (weights @ diagonal(self.speech.cov)).sqrt()).all()
            ):
                return Estimate(speech, noise.mean, channel)
        return Estimate(run(self.components.without_dynamics())[0], noise.mean, channel)

    def _powers(self, features: Tensor) -> Tensor:
        return features @ self.observation.to_bands.T

    def _probs(self, log_densities: Tensor) -> Tensor:
        """Each frame's probabilities ``(T, K)`` of the components, by that frame alone."""
        return torch.softmax(log_densities + self.prior.weights.log(), 1)


def _with_network(estimate: Estimate, guide: Tensor, share: float) -> Estimate:
    """With a ``share`` of the network's estimate ``guide (T, n)``, which includes the channel."""
    return estimate._replace(speech=estimate.speech.lerp(guide - estimate.channel.mean, share))
