"""The noise and the channel of a recording, estimated from its noisy cepstra by EM.

Under component ``k`` of the clean speech, a first-order vector Taylor series (Moreno, Raj and Stern
1996) makes a noisy frame Gaussian::

    y ~ N(f(mean[k] + channel, noise.mean), F cov[k] F' + G noise.cov G' + phase)

where ``F`` and ``G = I - F`` are the Jacobians of the log-add function ``f``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import LOG_TWO_PI, Gaussian, eye_like, symmetrize
from hybrid_ssm.learning import regression
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import noisy_components
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

_PRIOR_FRAMES = 20  # the weight of the first guess at the noise's covariance
_UNSEEN = 0.6  # the variance, in log power, of changes in the noise that a pause does not show
_BAND_STD, _LEVEL_STD = 0.3, 1.5  # of the channel's log power: in each band, and in all together


class Channel(NamedTuple):
    """A belief about what the channel adds to the cepstra: ``mean (n,)``, ``precision (n, n)``."""

    mean: Tensor
    precision: Tensor


def first_noise(observation: LogAddObservation, pauses: Tensor) -> Gaussian:
    """A guess at the noise from frames ``(N, n)`` of it, widened for what it does elsewhere."""
    C, mean = observation.from_bands, pauses.mean(0)
    scatter = (pauses - mean).T @ (pauses - mean)
    diagonal = scatter.diagonal().diag() / len(pauses)
    seen = (scatter + _PRIOR_FRAMES * diagonal) / (len(pauses) + _PRIOR_FRAMES)
    # Half of a change is common to all bands, and half to neighbours. Narrow bands vary more.
    bands = torch.arange(C.shape[1]).to(C)
    unseen = (1 + (-(bands[:, None] - bands).abs() / 4).exp()) / 2 + observation.phase.diag() / 4
    return Gaussian(mean, seen + _UNSEEN * C @ unseen @ C.T)


def first_channel(observation: LogAddObservation, gain: float = 0.0) -> Channel:
    """A flat channel that adds ``gain`` to every log power, with the precision of that guess."""
    C = observation.from_bands
    flat = C.sum(1)
    return Channel(
        gain * flat, (_BAND_STD**2 * C @ C.T + _LEVEL_STD**2 * flat.outer(flat)).inverse()
    )


def long_term_channel(
    observation: LogAddObservation, speech: Gaussian, weights: Tensor, heard: Tensor
) -> Tensor:
    """``(n,)``: the mean power of the speech ``heard (T, n)``, over that of the mixture."""
    B = observation.to_bands
    log_powers = speech.mean @ B.T + ((B @ speech.cov) * B).sum(-1) / 2  # of log-normal bands
    return (
        observation.from_bands @ ((heard @ B.T).exp().mean(0) / (weights @ log_powers.exp())).log()
    )


class NoisySpeech:
    """The clean components ``speech (K,)`` as they sound through ``channel (n,)`` and in noise."""

    def __init__(
        self, observation: LogAddObservation, speech: Gaussian, noise: Gaussian, channel: Tensor
    ) -> None:
        self.noise, self.channel = noise, channel
        shifted = Gaussian(speech.mean + channel, speech.cov)
        self.F, means, self.precisions, self.log_scales = noisy_components(
            shifted, observation, noise
        )
        # Frames are measured from the noise, near enough to them all to keep their digits.
        self.means = means - noise.mean

    def log_densities(self, y: Tensor) -> Tensor:
        """``(T, K)`` for the frames ``y (T, n)``."""
        y, linear = y - self.noise.mean, (self.precisions * self.means[:, None]).sum(2)
        squares = (y[:, :, None] * y[:, None]).flatten(1) @ self.precisions.flatten(1).T
        constant = self.log_scales + (linear * self.means + LOG_TWO_PI).sum(1) / 2
        return y @ linear.T - squares / 2 - constant

    def maximise(
        self,
        y: Tensor,
        probs: Tensor,
        noise_prior: Gaussian | None,
        channel_prior: Channel | None,
        anchor: float = 0.0,
    ) -> tuple[Gaussian, Channel]:
        """The M-step, given the components' ``probs (T, K)``. What has no prior stays as it is.

        The noise's mean and the channel take one Gauss-Newton step together. With the
        innovations ``e[t, k] ~ N(0, S[k])``, their weights ``p[t, k]`` and ``J = (G, F)``::

            step = (sum p J' S^-1 J + prior precision)^-1 (sum p J' S^-1 e + the prior's gradient)
        """
        n, F = y.shape[1], self.F
        counts, sums, scatter = self._innovation_moments(y, probs)
        jacobian = torch.cat([eye_like(F) - F, F], 2)
        weighted = self.precisions @ jacobian
        hessian = (counts * jacobian).flatten(0, 1).T @ weighted.flatten(0, 1)
        gradient = sums.flatten() @ weighted.flatten(0, 1)

        cov = self.noise.cov
        if noise_prior:
            cov = self._noise_cov(counts, scatter, noise_prior.cov, _PRIOR_FRAMES + anchor)
            hessian[:n, :n] += self.noise.cov.inverse()  # damping, worth one frame
            held = anchor * noise_prior.cov.inverse()
            hessian[:n, :n] += held
            gradient[:n] += held @ (noise_prior.mean - self.noise.mean)
        if channel_prior:
            hessian[n:, n:] += channel_prior.precision
            gradient[n:] += channel_prior.precision @ (channel_prior.mean - self.channel)
        free = slice(0 if noise_prior else n, 2 * n if channel_prior else n)
        step = torch.zeros_like(gradient)
        step[free] = torch.linalg.solve(hessian[free, free], gradient[free])
        noise = Gaussian(self.noise.mean + step[:n], cov)
        return noise, Channel(self.channel + step[n:], hessian[n:, n:])

    def _innovation_moments(self, y: Tensor, probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sums over time of ``p (K, 1, 1)``, of ``p e (K, n)`` and of ``p e e' (K, n, n)``."""
        moments = regression.moments(y - self.noise.mean, probs.where(probs > 1e-12, 0))
        counts, first = moments[:, :1, :1], moments[:, 0, 1:]
        sums = first - counts[:, 0] * self.means
        scatter = moments[:, 1:, 1:] - first[:, :, None] * self.means[:, None]
        return counts, sums, scatter - self.means[:, :, None] * sums[:, None]

    def _noise_cov(self, counts: Tensor, scatter: Tensor, prior: Tensor, weight: float) -> Tensor:
        """The EM step for the noise's covariance ``V`` (Kim, Un and Kim 1998), toward a ``prior``.

        Given a frame and a component, the noise ``v`` is Gaussian, and about its mean::

            E[v v'] = V + V G' S^-1 (e e' - S) S^-1 G V
        """
        V, G, frames = self.noise.cov, eye_like(self.F) - self.F, counts.sum()
        weighted = self.precisions @ G
        excess = weighted.flatten(0, 1).T @ (scatter @ weighted - counts * G).flatten(0, 1)
        total = frames * V + V @ excess @ V + weight * prior
        return symmetrize(total / (frames + weight))
