"""Baum-Welch for a bank of LPC predictors that a Markov chain switches from frame to frame.

A frame is known by its autocorrelation ``r``, and its gain is free. The log-likelihood of its ``N``
samples under a predictor is then ``-N/2 log(e)`` up to a constant, where ``e`` is the power of the
prediction error, and is linear in ``r``. The M-step solves the Yule-Walker equations of a weighted
sum of autocorrelations. That sum is positive definite, so every predictor is stable.
"""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.markov.hmm import forward_backward, viterbi
from hybrid_ssm.inference.markov.noisy_chain import NoisyChain
from hybrid_ssm.learning import markov
from hybrid_ssm.learning.clustering import kmeans, nearest
from hybrid_ssm.learning.em import Statistics

_PSEUDO_COUNT = 0.1  # of each transition, so that the decoder can follow one it has never seen
_SURPRISES = 0.1  # changes of mode that training has not seen, as a share of those it has
_UNUSED = 1e-6  # frames


def toeplitz(r: Tensor) -> Tensor:
    """The symmetric matrices ``(..., n, n)`` whose first rows are ``r (..., n)``."""
    lags = torch.arange(r.shape[-1], device=r.device)
    return r[..., (lags[:, None] - lags).abs()]


def yule_walker(r: Tensor) -> tuple[Tensor, Tensor]:
    """Best predictors ``(..., p)`` for ``r (..., p + 1)``, and their errors' power ``(...)``."""
    predictors = torch.linalg.solve(toeplitz(r[..., :-1]), r[..., 1:, None])[..., 0]
    return predictors, r[..., 0] - (predictors * r[..., 1:]).sum(-1)


def error_filter(predictors: Tensor) -> Tensor:
    """``(..., p + 1)``: the taps that turn a signal into the error of ``predictors (..., p)``."""
    return nn.functional.pad(-predictors, (1, 0), value=1.0)


def envelope(predictors: Tensor, size: int) -> Tensor:
    """``(..., size // 2 + 1)``: the synthesis filters' power gain, from 0 to half the rate."""
    return torch.fft.rfft(error_filter(predictors), size).abs() ** -2


def _power_weights(taps: Tensor) -> Tensor:
    """``w (..., n)`` such that filters ``taps (..., n)`` put out the power ``w . r``."""
    n = taps.shape[-1]
    sums = [(taps[..., lag:] * taps[..., : n - lag]).sum(-1) for lag in range(n)]
    return torch.stack([sums[0], *(2 * each for each in sums[1:])], -1)


def spread_out(harm: Tensor) -> Tensor:
    """Levels ``(K,)``, an order of ``0 .. K-1``, that keep apart the modes whose confusion hurts.

    Telling two levels apart takes a time in inverse proportion to the square of their distance.
    This swaps pairs until none lowers those times' sum, weighted by the symmetric ``harm (K, K)``.
    """
    harm = harm.clone().fill_diagonal_(0)
    levels, tie = torch.arange(len(harm)).to(harm), 1e-9 * harm.abs().sum()
    while True:
        times = ((levels[:, None] - levels) ** -2).fill_diagonal_(0)
        moved = harm @ times
        moved = moved - moved.diagonal()[:, None]
        changes = moved + moved.T + 2 * harm * times
        if not changes.min() < -2 * tie:
            return levels
        # The first of equally good swaps, so that rounding does not decide between them.
        pair = (changes <= changes.min() + tie).nonzero()[0]
        levels[pair] = levels[pair.flip(0)]


class PredictorBank(nn.Module):
    """Predictors of one ``order`` for frames of ``hop`` samples, and the chain between them.

    Frames and modes fall into groups, such as voiced and unvoiced, and a frame takes only modes
    of its own. ``groups`` has that of each mode.
    """

    predictors: Tensor
    transition: Tensor
    levels: Tensor
    groups: Tensor

    def __init__(self, groups: list[int], order: int, hop: int) -> None:
        super().__init__()
        self.K, self.hop = len(groups), hop
        self.register_buffer("predictors", torch.zeros(self.K, order, dtype=torch.float64))
        self.register_buffer("transition", self.predictors.new_full((self.K, self.K), 1 / self.K))
        self.register_buffer("levels", torch.arange(self.K, dtype=torch.float64))
        self.register_buffer("groups", torch.tensor(groups))

    def chain(self, noise: float) -> NoisyChain:
        """The chain as the decoder sees it: from sample to sample, with no knowledge of frames."""
        stay = torch.eye(self.K).to(self.transition)
        transition = stay + (self.transition - stay) / self.hop
        return NoisyChain(transition, self._uniform(), self.levels, noise)

    def power_gains(self) -> Tensor:
        """``(K,)``: the power that each synthesis filter makes of unit white noise."""
        return envelope(self.predictors, 4096).mean(1)

    def initialise(self, r: Tensor, groups: Tensor, seed: int) -> None:
        """Start from k-means on the log spectra of frames ``r (N, p + 1)`` in ``groups (N,)``."""
        own, errors = yule_walker(r)
        spectra = envelope(own, 4 * r.shape[1]).log()
        for group in groups.unique():
            frames, modes = groups == group, (self.groups == group).nonzero()[:, 0]
            labels = nearest(spectra[frames], kmeans(spectra[frames], len(modes), seed))
            sums = r.new_zeros(self.K, r.shape[1])
            self._fit(sums.index_add_(0, modes[labels], (r / errors[:, None])[frames]))

    def minimum_risk_modes(self, r: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        """``(T,)``: the modes to send for frames ``r (T, p + 1)`` in ``groups (T,)``.

        This is Viterbi's search, with each change of mode charged the error that it risks at the
        decoder, in units of the frame's power. With ``risk`` from `_change_risks`, it maximises::

            sum over t of  log p(r[t] | s[t]) + log A[s[t-1], s[t]] - cost[t, s[t-1], s[t]]
            cost[t, h, i] = risk[h, i] . (weights[t-1] r[t-1] + weights[t] r[t]) / 2

        Where ``weights (T,)`` are 0 the modes are the likeliest.
        """
        weighted = weights[:, None] * r[:, :-1]
        at_change = (weighted + torch.cat([weighted[:1], weighted[:-1]])) / 2
        costs = torch.einsum("tl,hil->thi", at_change, self._change_risks()).clamp(min=0)
        # Great costs are compressed: they keep their order, and no change becomes impossible.
        costs = (100 * (costs / 100).log1p()).clamp(max=600)
        emissions = self._emissions(self._errors(r), groups)
        return viterbi(emissions, self.transition * (-costs[None]).exp(), self._uniform()).path[0]

    def expect(self, r: Tensor, groups: Tensor) -> Statistics:
        """The statistics of one utterance's frames ``r (T, p + 1)`` in ``groups (T,)``."""
        errors = self._errors(r)
        chain = forward_backward(self._emissions(errors, groups), self.transition, self._uniform())
        return {
            "correlations": (chain.probs[0] / errors).T @ r,
            "transitions": chain.counts[0],
            "log_likelihood": chain.log_likelihood[0],
            "frames": r.new_tensor(len(r)),
        }

    def maximise(self, statistics: Statistics) -> None:
        """Raise the posterior density of predictors and transitions, and deal out the levels."""
        r, counts = statistics["correlations"], statistics["transitions"]
        self._fit(r)
        self.transition = markov.probabilities(counts, _PSEUDO_COUNT)

        errors = self._errors(r)
        excess = (errors / errors.diagonal()[:, None] - 1).where(r[:, :1] > _UNUSED, 0)
        changes = (counts + counts.T).fill_diagonal_(0)
        self.levels = spread_out((excess + excess.T) * (changes + _SURPRISES * changes.mean()))

    def log_prior(self) -> Tensor:
        """The log-density of the transitions under their prior, up to a constant."""
        return markov.log_prior(self.transition, _PSEUDO_COUNT)

    def _fit(self, r: Tensor) -> None:
        """Fit to summed autocorrelations ``(K, p + 1)``. An unused mode stays as it is."""
        used = r[:, 0] > _UNUSED
        self.predictors[used] = yule_walker(r[used])[0]

    def _errors(self, r: Tensor) -> Tensor:
        """``(T, K)``: the power of each predictor's error in each frame."""
        return r @ _power_weights(error_filter(self.predictors)).T

    def _change_risks(self) -> Tensor:
        """``(K, K, p)``: the error energy to expect from a change of mode, as weights on ``r``.

        After a change from ``h`` to ``i``, a decoder at channel noise 1 may take ``i`` for ``j``.
        Let ``o = log A[h, j] - log A[h, i]`` and ``g = (level[i] - level[j])^2``. After one sample
        the log-odds of ``j`` are ``N(o - g / 2, g)``, and each further one takes off ``g / 2``::

            P(j) = sigmoid((o - g / 2) / sqrt(1 + pi g / 8))      (MacKay's 1992 approximation)
            wrong_samples[h, i, j] = P(j) (1 + 2 max(o, 0) / g)
            risk[h, i] . r = G[i] sum_j wrong_samples[h, i, j] (a[i] - a[j])' R (a[i] - a[j])

        The difference between the predictors ``a`` acts on speech of autocorrelation ``R``, and
        then rings in the synthesis filter of ``i``, whose power gain is ``G[i]``.
        """
        log_A = self.chain(1).transition.log()
        o = log_A[:, None, :] - log_A[:, :, None]
        g = (self.levels[:, None] - self.levels).square()
        confusion = torch.sigmoid((o - g / 2) / (1 + g * torch.pi / 8).sqrt())
        wrong_samples = confusion * (1 + 2 * o.clamp(min=0) / g.clamp(min=1))
        differences = _power_weights(self.predictors[:, None] - self.predictors)
        risks = torch.einsum("hij,ijl,i->hil", wrong_samples, differences, self.power_gains())
        return risks * (1 - torch.eye(self.K).to(risks))[..., None]  # staying risks nothing

    def _emissions(self, errors: Tensor, groups: Tensor) -> Tensor:
        barred = groups[:, None] != self.groups
        return (-self.hop / 2 * errors.log()).masked_fill(barred, -torch.inf)[None]

    def _uniform(self) -> Tensor:
        # A recording may start anywhere in an utterance.
        return self.levels.new_full((self.K,), 1 / self.K)
