"""A model of clean speech: Gaussians joined by a Markov chain, each with its own dynamics.

Baum-Welch on single frames aligns the data to the components. Each one's autoregression is then
fitted by least squares to the frames that it takes.
"""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.inference.markov.hmm import forward_backward
from hybrid_ssm.learning import markov, regression
from hybrid_ssm.learning.clustering import kmeans, nearest
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.nn.bank import AffineBank, Standardiser
from hybrid_ssm.tasks.robust_asr.enhancement.filter_bank import Components


class SpeechPrior(nn.Module):
    """``K`` components over ``n`` features, with autoregressions of this ``order``.

    Each is shrunk toward the average component with the weight of ``prior_frames`` frames, and no
    covariance gets an eigenvalue below ``floor``, in units of the data's variance.
    """

    weights: Tensor
    transition: Tensor
    lags: Tensor

    def __init__(self, K: int, n: int, order: int, prior_frames: float, floor: float) -> None:
        super().__init__()
        self.K, self.n, self.order, self.prior_frames, self.floor = K, n, order, prior_frames, floor
        self.scale = Standardiser(n)
        self.frames, self.steps = AffineBank(K, n, 0), AffineBank(K, n, 0)
        self.register_buffer("lags", torch.zeros(K, order, n, dtype=torch.float64))
        self.register_buffer("weights", torch.full((K,), 1 / K, dtype=torch.float64))
        self.register_buffer("transition", torch.full((K, K), 1 / K, dtype=torch.float64))

    def components(self) -> Components:
        """The model in the data's units, for the bank of filters."""
        centre, std = self.scale.mean, self.scale.std
        drive = self.scale.restore(self.steps.offset) - self.lags.sum(1) * centre
        cov, process_noise = (bank.noise * std * std[:, None] for bank in (self.frames, self.steps))
        return Components(
            self.scale.restore(self.frames.offset), cov, self.lags, drive, process_noise
        )

    def initialise(self, sequences: list[Tensor], seed: int) -> None:
        """Start from k-means on the frames of the ``sequences (T, n)``."""
        self.scale.fit(torch.cat(sequences))
        z = torch.cat([self._stacked(x) for x in sequences])
        # In the data's own units, distance is that between log spectra.
        points = z[:, : self.n] * self.scale.std
        labels = nearest(points, kmeans(points, self.K, seed))
        moments = regression.sparse_moments(z, nn.functional.one_hot(labels, self.K).to(z))
        self.maximise({"moments": moments} | markov.count_paths([labels], self.K))

    def expect(self, sequences: list[Tensor]) -> Statistics:
        """The statistics of the ``sequences (T, n)``."""
        lengths = [len(x) for x in sequences]
        z = torch.cat([self._stacked(x) for x in sequences])
        densities = regression.log_densities(self.frames(), z[:, : self.n])
        densities = (densities - self.scale.std.log().sum()).split(lengths)
        padded = nn.utils.rnn.pad_sequence(list(densities), batch_first=True)
        chain = forward_backward(padded, self.transition, self.weights, lengths)
        probs = torch.cat([p[:length] for p, length in zip(chain.probs, lengths, strict=True)])
        return {
            "moments": regression.sparse_moments(z, probs),
            "transitions": chain.counts.sum(0),
            "log_likelihood": chain.log_likelihood.sum(),
            "frames": z.new_tensor(len(z)),
        }

    def maximise(self, statistics: Statistics) -> None:
        """Set the parameters."""
        moments, n = statistics["moments"], self.n
        self.weights = markov.probabilities(moments[:, 0, 0], 1)
        self.transition = markov.probabilities(statistics["transitions"], self.weights)

        prior = regression.pooled_moments(moments, self.prior_frames)
        _, mean, cov = regression.fit(moments + prior, 0)
        none = mean.new_empty(self.K, n, 0)
        self.frames.assign(
            Affine(none, mean[:, :n], regression.floored(cov[:, :n, :n], self.floor))
        )

        # Each feature is predicted from its own past alone: (K, n, 1 + order, 1 + order).
        own = cov.view(self.K, -1, n, self.order + 1, n).diagonal(0, 2, 4).movedim(3, 1)
        ridge = self.floor * torch.eye(self.order).to(own)
        self.lags = torch.linalg.solve(own[..., 1:, 1:] + ridge, own[..., 1:, :1])[
            ..., 0
        ].mT.contiguous()
        taps = torch.cat([torch.ones_like(mean[:, None, :n]), -self.lags], 1)
        residual = torch.cat(torch.diag_embed(taps).unbind(1), 2)
        process_noise = regression.floored(residual @ cov @ residual.mT, self.floor)
        self.steps.assign(Affine(none, (residual @ mean[..., None])[..., 0], process_noise))

    def _stacked(self, x: Tensor) -> Tensor:
        """``(T, (1 + order) n)``: each standardised frame with those before it."""
        times = torch.arange(len(x), device=x.device)[:, None]
        earlier = times - torch.arange(self.order + 1, device=x.device)
        return self.scale(x)[earlier.clamp(min=0)].flatten(1)
