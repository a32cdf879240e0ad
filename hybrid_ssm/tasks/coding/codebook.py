"""CELP's excitation: the search by analysis through synthesis, and the codebook's training.

The excitation of a subframe is a piece of the past excitation, which carries the pitch, and a
codeword::

    e[t] = feedback * e[t - delay] + gain * codeword[t]

Both are chosen for the least error in the speech, weighted by ``A(z) / A(z / weighting)``. That is
the error in the prediction residual, filtered by ``1 / A(z / weighting)``.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.inference.markov.noisy_chain import NoisyChain
from hybrid_ssm.learning import markov
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.tasks.coding.predictors import error_filter

_TINY = 1e-200  # keeps silence from dividing by zero
_INERTIA = 0.05  # how firmly a codeword holds to its last value, in well-matched subframes


class Choices(NamedTuple):
    """For subframes ``(...)``: what is sent, and the ``targets (..., N)`` of their codewords."""

    words: Tensor
    gains: Tensor
    delays: Tensor
    feedbacks: Tensor
    targets: Tensor


class Codebook(nn.Module):
    """``M`` codewords of ``N`` samples and unit norm, and a Markov chain over their indices."""

    vectors: Tensor
    transition: Tensor

    def __init__(self, M: int, N: int, delays: range, weighting: float) -> None:
        super().__init__()
        self.M, self.N, self.delays, self.weighting = M, N, delays, weighting
        self.register_buffer("vectors", torch.zeros(M, N, dtype=torch.float64))
        self.register_buffer("transition", torch.full((M, M), 1 / M, dtype=torch.float64))
        # Where each delay reads, counted back from the subframe's start. A short one repeats.
        back = np.array(delays)[:, None]
        self.taps = np.arange(N) % back - back

    def chain(self, noise: float) -> NoisyChain:
        """The indices, as levels 1 apart."""
        levels = torch.arange(self.M).to(self.vectors)
        return NoisyChain(self.transition, self.transition.mean(0), levels, noise)

    def initialise(self, seed: int) -> None:
        """Start from white noise."""
        draws = torch.randn(self.M, self.N, generator=torch.Generator().manual_seed(seed))
        self.vectors = nn.functional.normalize(draws.to(self.vectors))

    def search(self, residual: Tensor, modes: Tensor, predictors: Tensor) -> Choices:
        """Code ``residual (B, S, N)``, left by ``predictors (K, p)`` in ``modes (B, S)``."""
        # There is a step for each subframe, and NumPy's small operations cost less than torch's.
        (B, S, N), p, rows = residual.shape, predictors.shape[1], np.arange(len(residual))
        tensors = *self._responses(predictors), self.vectors, residual, modes
        H, ringing, vectors, wanted, mode = (tensor.numpy(force=True) for tensor in tensors)
        energies = np.square(vectors @ H.mT).sum(2)
        past, error = np.zeros((B, self.delays[-1])), np.zeros((B, p))
        (words, delays), (gains, feedbacks) = np.zeros((2, B, S), np.int64), np.zeros((2, B, S))
        targets = np.zeros((B, S, N))
        for s, k in enumerate(mode.T):
            response = H[k]
            target = _apply(response, wanted[:, s]) + _apply(ringing[k], error)
            echoes = past.take(self.taps, 1)
            heard = echoes @ response.mT
            # Feedback from 0 to 1 lets no wrong codeword grow.
            delay, feedback = _match(_apply(heard, target), np.vecdot(heard, heard), 0, 1)
            target -= feedback[:, None] * heard[rows, delay]
            word, gain = _match(_apply(response.mT, target) @ vectors.T, energies[k])
            codeword = gain[:, None] * vectors[word]
            past = np.hstack([past, feedback[:, None] * echoes[rows, delay] + codeword])[:, N:]
            error = np.hstack([error, target - _apply(response, codeword)])[:, N:]
            words[:, s], gains[:, s], targets[:, s] = word, gain, target
            delays[:, s], feedbacks[:, s] = delay + self.delays[0], feedback
        arrays = words, gains, delays, feedbacks, targets
        return Choices(*(torch.from_numpy(array).to(residual.device) for array in arrays))

    def excitation(self, codewords: Tensor, delays: Tensor, feedbacks: Tensor) -> Tensor:
        """``(S * N,)``: the excitation for scaled ``codewords (S, N)`` and the pitch ``(S,)``."""
        start = self.delays[-1]
        e = np.pad(codewords.numpy(force=True).ravel(), (start, 0))
        for delay, feedback in zip(delays.tolist(), feedbacks.tolist(), strict=True):
            e[start : start + self.N] += feedback * e[start + self.taps[delay - self.delays[0]]]
            start += self.N
        return torch.from_numpy(e[self.delays[-1] :]).to(codewords)

    def expect(self, chosen: Choices, modes: Tensor, predictors: Tensor) -> Statistics:
        """The statistics of the choices for one utterance, whose subframes have ``modes (S,)``."""
        H, words = self._responses(predictors)[0], chosen.words
        # Each subframe counts by its relative error, so the recording's level does not matter.
        weights = chosen.gains / (chosen.targets.square().sum(1) + _TINY)
        cells = words * len(H) + modes
        uses = H.new_zeros(self.M * len(H)).index_add_(0, cells, weights * chosen.gains)
        targets = H.new_zeros(self.M * len(H), self.N)
        targets.index_add_(0, cells, weights[:, None] * chosen.targets)
        sent = chosen.gains[1:] != 0
        return {
            "codeword_uses": uses.view(self.M, len(H)),
            "codeword_targets": targets.view(self.M, -1) @ H.flatten(0, 1),
            "codeword_pairs": markov.count_pairs(words[:-1][sent], words[1:][sent], self.M),
        }

    def maximise(self, statistics: Statistics, predictors: Tensor) -> None:
        """Move each codeword to where it best serves the subframes that chose it.

        With each such subframe's weighted filter ``H``, ``gain``, target ``x`` and ``w = 1 / x'x``,
        the new codeword ``c`` solves the normal equations, and is then scaled to unit norm::

            (sum w gain^2 H'H + inertia I) c = sum w gain H'x + inertia c_old

        ``predictors`` are those of the search.
        """
        H = self._responses(predictors)[0]
        gram = torch.einsum("mk,kij->mij", statistics["codeword_uses"], H.mT @ H)
        gram = gram + _INERTIA * torch.eye(self.N).to(H)
        targets = statistics["codeword_targets"] + _INERTIA * self.vectors
        self.vectors = nn.functional.normalize(torch.linalg.solve(gram, targets[..., None])[..., 0])
        # Few pairs are seen often, so each row is shrunk toward the codewords' overall shares.
        pairs = statistics["codeword_pairs"]
        shares = markov.probabilities(pairs.sum(0), 1)
        self.transition = markov.probabilities(pairs, 4 * self.M * shares)

    def _responses(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted filters' responses to a subframe ``(K, N, N)`` and to their past outputs."""
        K, p = predictors.shape
        taps = error_filter(predictors) * self.weighting ** torch.arange(p + 1).to(predictors)
        band = predictors.new_zeros(K, self.N, p + self.N)
        for i in range(p + 1):
            band.diagonal(p - i, 1, 2).copy_(taps[:, i, None])
        H = torch.linalg.solve_triangular(band[..., p:], torch.eye(self.N).to(band), upper=False)
        return H, -H @ band[..., :p]


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _match(
    overlaps: np.ndarray, energies: np.ndarray, low: float = -np.inf, high: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Which of ``M`` shapes best fits a target when scaled within bounds, and its scale: ``(B,)``.

    ``overlaps (B, M)`` are the shapes' products with the target, and ``energies`` with themselves.
    """
    scales = (overlaps / (energies + _TINY)).clip(low, high)
    best = (scales * (2 * overlaps - scales * energies)).argmax(1)
    return best, scales[np.arange(len(best)), best]
