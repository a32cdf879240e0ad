"""The noise and the channel of a recording, estimated from its noisy cepstra by EM.

Under component ``k`` of the clean speech, and to first order, a noisy frame is Gaussian::

    y ~ N(f(mean[k] + channel, noise.mean), F cov[k] F' + G noise.cov G' + phase)

where ``F`` and ``G = I - F`` are the derivatives of the log-add function ``f``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference.gaussian import LOG_TWO_PI, Gaussian, eye_like, symmetrize
from hybrid_ssm.learning import regression
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import noisy_components
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

_PRIOR_FRAMES = 20  # the weight of the first guess at the noise's covariance
_SWELL = 0.6  # the variance, in log power, of the noise's changes that a pause is too short to show
_RIPPLE, _GAIN = 0.3, 1.5  # standard deviations of the channel's log power: by band, and overall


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
    # Half of a swell is common to all bands, and half to neighbours. Narrow bands also flicker.
    bands = torch.arange(C.shape[1]).to(C)
    swells = (1 + (-(bands[:, None] - bands).abs() / 4).exp()) / 2 + observation.phase.diag() / 4
    return Gaussian(mean, seen + _SWELL * C @ swells @ C.T)


def first_channel(observation: LogAddObservation, gain: float = 0.0) -> Channel:
    """A flat channel that adds ``gain`` to every log power, and the doubt about it."""
    C = observation.from_bands
    flat = C.sum(1)
    return Channel(gain * flat, (_RIPPLE**2 * C @ C.T + _GAIN**2 * flat.outer(flat)).inverse())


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
        y, pull = y - self.noise.mean, (self.precisions * self.means[:, None]).sum(2)
        squares = (y[:, :, None] * y[:, None]).flatten(1) @ self.precisions.flatten(1).T
        constant = self.log_scales + (pull * self.means + LOG_TWO_PI).sum(1) / 2
        return y @ pull.T - squares / 2 - constant

    def improve(
        self, y: Tensor, probs: Tensor, noise_prior: Gaussian | None, channel_prior: Channel | None
    ) -> tuple[Gaussian, Channel]:
        """The M-step, given the components' ``probs (T, K)``. What has no prior stays as it is.

        The means take one Gauss-Newton step together, and the noise's covariance an EM step.
        """
        (T, n), F, cov = y.shape, self.F, self.noise.cov
        moments = regression.moments(y - self.noise.mean, probs.where(probs > 1e-12, 0))
        counts, sums = moments[:, :1, :1], moments[:, 0, 1:]
        residual = sums - counts[:, 0] * self.means
        jacobian = torch.cat([eye_like(F) - F, F], 2)
        weighted = self.precisions @ jacobian
        curvature = (counts * jacobian).flatten(0, 1).T @ weighted.flatten(0, 1)
        slope = residual.flatten() @ weighted.flatten(0, 1)

        if noise_prior:
            scatter = moments[:, 1:, 1:] - sums[:, :, None] * self.means[:, None]
            scatter -= self.means[:, :, None] * residual[:, None]
            gains = weighted[..., :n].contiguous()
            excess = gains.flatten(0, 1).T @ (scatter @ gains).flatten(0, 1) - curvature[:n, :n]
            total = T * cov + cov @ excess @ cov + _PRIOR_FRAMES * noise_prior.cov
            cov = symmetrize(total / (T + _PRIOR_FRAMES))
            curvature[:n, :n] += self.noise.cov.inverse()  # damping, worth one frame
        if channel_prior:
            curvature[n:, n:] += channel_prior.precision
            slope[n:] += channel_prior.precision @ (channel_prior.mean - self.channel)
        free = slice(0 if noise_prior else n, 2 * n if channel_prior else n)
        step = torch.zeros_like(slope)
        step[free] = torch.linalg.solve(curvature[free, free], slope[free])
        noise = Gaussian(self.noise.mean + step[:n], cov)
        return noise, Channel(self.channel + step[n:], curvature[n:, n:])
