"""A state-space model of the resonances of a vocal tract of one size.

The state is four frequencies and their bandwidths, as shares of twice the ceiling. Each wanders
about its value in a uniform tube, and they are seen through `ResonanceObservation`::

    x[t] = mean + rho (x[t-1] - mean) + N(0, step^2)        rho^2 = 1 - (step / spread)^2
    y[t] = cepstra(x[t]) + N(0, NOISE / weight[t])

This is the tracker of Deng, Lee, Attias and Acero (2007) and of Mehta, Rudoy and Wolfe (2012), with
a state that reverts to its mean: in a pause its deviation grows to ``spread``, and no further.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.features.lpc_cepstra import CEILING, RESONANCES, cepstral_variances
from hybrid_ssm.inference.nonlinear.extended import extended_smoother
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.recording.trace import pure
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.nn.resonances import ResonanceObservation

CEPSTRA = 20
OBSERVATION = ResonanceObservation(1, CEPSTRA)
NOISE = cepstral_variances(CEPSTRA)

# In Hz, for a man: F1-F4, then B1-B4.
_MEAN = np.array([500.0, 1500, 2500, 3500, 80, 110, 160, 220])
_SPREAD = np.array([200.0, 500, 350, 350, 48, 66, 96, 132])
_STEP = np.array([52.0, 91, 78, 78, 12, 16, 24, 33])  # in 10 ms
_GRID = (280, 400, 540, 700, 850), range(750, 2400, 160), range(1600, 3200, 190)
_FOURTHS, _LEAST_GAP, _GRID_BANDWIDTHS = range(3000, 4100, 330), 150, (156, 208, 260, 325)
_OUT_OF_BAND = 6000  # added to the bandwidth of a resonance that the recording does not reach


class VocalTract:
    """One whose formants are ``scale`` times a man's, in a recording that ends at ``band`` Hz."""

    def __init__(self, scale: float, band: float) -> None:
        self.scale, self.ceiling = scale, min(scale * CEILING, band)
        self.rate = 2 * self.ceiling
        mean, spread, step = scale * _MEAN, scale * _SPREAD, scale * _STEP
        self.hears_fourth = mean[3] <= self.ceiling
        if not self.hears_fourth:  # all that shows of it is a rise toward the ceiling
            mean[7] += _OUT_OF_BAND
            spread[3], step[3] = spread[3] / 10, step[3] / 10
        mean[:RESONANCES] = mean[:RESONANCES].clip(max=self.ceiling - 100)
        self.mean, self.spread, self.step = (each / self.rate for each in (mean, spread, step))

    def first_guess(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A path ``(T, 8)`` through the best points of a grid, for cepstra ``y (T, m)``.

        A filter that has once taken one resonance for another keeps to its mistake. A search of
        all shapes of the tract, frame by frame, has no such memory.
        """
        path, heard = np.repeat(self.mean[None], len(y), 0), weights > 0
        frequencies, terms = self._grid
        scores = y[heard].astype(np.float32) @ terms[:-1]
        scores += terms[-1]
        best = frequencies[scores.argmax(1)]
        before, after = np.concatenate([best[:1], best[:-1]]), np.concatenate([best[1:], best[-1:]])
        median = np.minimum(np.maximum(before, after), np.maximum(best, np.minimum(before, after)))
        path[heard, :RESONANCES] = median
        return path

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies ``(G, 4)``, and ``(m + 1, G)`` that takes ``[y, 1]`` to log-posteriors."""
        fourths = _FOURTHS if self.hears_fourth else [_MEAN[3]]
        hertz = np.stack(np.meshgrid(*_GRID, fourths), -1).reshape(-1, RESONANCES)
        hertz = hertz[(np.diff(hertz) > _LEAST_GAP).all(1)]
        states = np.c_[hertz, np.tile(_GRID_BANDWIDTHS, (len(hertz), 1))] * self.scale / self.rate
        if not self.hears_fourth:
            states[:, [3, 7]] = self.mean[[3, 7]]
        frequencies = states[:, :RESONANCES] = states[:, :RESONANCES].clip(max=0.5)
        cepstra = OBSERVATION(torch.from_numpy(states)).numpy()
        distances = np.square((states - self.mean) / self.spread)[:, :RESONANCES].sum(1)
        constants = -(cepstra**2 @ (1 / NOISE) + distances) / 2
        return frequencies, np.c_[cepstra / NOISE, constants].T.astype(np.float32)


def smooth(
    tracts: Sequence[VocalTract], y: np.ndarray, weights: np.ndarray, backend: native.Backend = None
) -> Posterior:
    """The iterated extended smoother of each tract, on its own of the cepstra ``y (S, T, m)``.

    The first pass only has to come near, so it works on the means of pairs of frames.
    """
    pairs = np.arange(0, len(weights), 2)
    totals = np.add.reduceat(weights, pairs)
    means = np.add.reduceat(y * weights[:, None], pairs, 1) / totals.clip(1e-9)[:, None]
    guesses = [tract.first_guess(own, totals) for tract, own in zip(tracts, means, strict=True)]
    rough = _smooth_along(torch.from_numpy(np.stack(guesses)), tracts, means, totals, 2, backend)
    path = torch.nn.functional.interpolate(rough.means.mT, scale_factor=2, mode="linear").mT
    return _smooth_along(path[:, : len(weights)], tracts, y, weights, 1, backend)


def _smooth_along(
    path: Tensor,
    tracts: Sequence[VocalTract],
    y: np.ndarray,
    weights: np.ndarray,
    stride: int,
    backend: native.Backend,
) -> Posterior:
    """The smoother, linearised along ``path (S, T, 8)``, for frames ``stride`` steps apart."""
    y = np.where(weights[:, None] > 0, y, np.nan)
    scales = torch.from_numpy(1 / np.where(weights > 0, weights, 1))
    inputs = torch.cat([path, scales[:, None].expand(len(path), -1, 1)], 2)
    m0, spread, step = np.stack([(t.mean, t.spread, t.step) for t in tracts], 1)
    rho, eye = (1 - (step / spread) ** 2) ** (stride / 2), np.eye(2 * RESONANCES)
    F, P0, u = rho[..., None] * eye, spread[..., None] ** 2 * eye, (1 - rho) * m0
    Q = (1 - F**2) * P0
    model = NonlinearGaussian(F, Q, _cepstra, _noise, m0, P0, u, h_inputs=inputs)
    return extended_smoother(model, y, full_covs=False, innovations="likelihoods", backend=backend)


@pure
def _cepstra(x: Tensor, inputs: Tensor) -> Tensor:
    """The ``inputs (N, 9)`` are the point of linearisation, and then the scale of the noise."""
    return OBSERVATION(x, inputs[:, :-1])


@pure
def _noise(_: Tensor, inputs: Tensor) -> Tensor:
    return torch.from_numpy(NOISE) * inputs[:, -1:]
