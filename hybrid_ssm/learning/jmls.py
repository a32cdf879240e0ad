"""Baum-Welch for a jump Markov linear system whose state is observed in training.

In mode ``k``, positions ``x`` and features ``y`` follow ::

    x[t] = F[k] x[t-1] + u[k] + N(0, Q[k])
    y[t] = H[k] x[t] + d[k] + N(0, R[k])

With ``x`` known, only the modes are hidden, and the E-step is an HMM's forward-backward pass.
"""

import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.hmm import forward_backward
from hybrid_ssm.inference.kalman import kalman_smoother
from hybrid_ssm.inference.models import LinearGaussian, Switching
from hybrid_ssm.learning import regression
from hybrid_ssm.learning.clustering import kmeans, nearest
from hybrid_ssm.nn.bank import AffineBank

Statistics = dict[str, Tensor]


class JumpLinear(nn.Module):
    """``K`` modes over ``n`` positions and ``m`` features, both standardised.

    Each mode is shrunk toward the one-mode fit with the weight of ``prior_frames`` frames, and no
    covariance gets an eigenvalue below ``floor``.
    """

    transition: Tensor
    initial: Tensor
    overall_dynamics: Tensor
    overall_sensor: Tensor

    def __init__(self, K: int, n: int, m: int, prior_frames: float, floor: float) -> None:
        super().__init__()
        self.K, self.n, self.prior_frames, self.floor = K, n, prior_frames, floor
        self.start, self.dynamics = AffineBank(K, n, 0), AffineBank(K, n, n)
        self.sensor = AffineBank(K, m, n)
        self.register_buffer("transition", torch.full((K, K), 1 / K, dtype=torch.float64))
        self.register_buffer("initial", torch.full((K,), 1 / K, dtype=torch.float64))
        self.register_buffer("overall_dynamics", torch.eye(1 + 2 * n, dtype=torch.float64))
        self.register_buffer("overall_sensor", torch.eye(1 + n + m, dtype=torch.float64))

    def switching(self) -> Switching:
        """The model, for the IMM."""
        (F, u, Q), (H, d, R), (_, m0, P0) = self.dynamics(), self.sensor(), self.start()
        return Switching(LinearGaussian(F, Q, H, R, m0, P0, u, d), self.transition, self.initial)

    def initialise(self, sequences: list[tuple[Tensor, Tensor]], seed: int) -> None:
        """Start from k-means on ``(x (T, n), y (T, m))`` together, a cluster for each mode."""
        steps = torch.cat([torch.cat([x[:-1], x[1:], y[1:]], 1) for x, y in sequences])
        steps = steps[~steps.isnan().any(1)]
        if len(steps) < 2:
            raise InputError("too few training frames have every channel: see data.channels")
        self.overall_dynamics = regression.moments(steps[:, : 2 * self.n])[0]
        self.overall_sensor = regression.moments(steps[:, self.n :])[0]
        centres = kmeans(steps[:, self.n :], self.K, seed)

        labels = [nearest(torch.cat([x.nan_to_num(), y], 1), centres) for x, y in sequences]
        pairs = torch.cat([each[:-1] * self.K + each[1:] for each in labels])
        weights = nn.functional.one_hot(nearest(steps[:, self.n :], centres), self.K).to(steps)
        firsts = torch.stack([each[0] for each in labels])
        self.maximise(
            {
                "dynamics": regression.moments(steps[:, : 2 * self.n], weights),
                "sensor": regression.moments(steps[:, self.n :], weights),
                "transitions": pairs.bincount(minlength=self.K**2).view(self.K, self.K).to(steps),
                "firsts": firsts.bincount(minlength=self.K).to(steps),
            }
        )

    def expect(self, x: Tensor, y: Tensor, lengths: Tensor) -> Statistics:
        """The statistics of positions ``x (B, T, n)``, NaN where lost, and ``y (B, T, m)``."""
        seen = (torch.arange(x.shape[1], device=x.device) < lengths[:, None]) & ~x.isnan().all(2)
        x = self._completed(x, y, lengths, seen)
        moved = seen & seen.roll(1, 1)
        moved[:, 0] = False
        steps, views = torch.cat([x.roll(1, 1), x], 2)[moved], torch.cat([x, y], 2)[seen]
        emissions = x.new_zeros(*seen.shape, self.K)
        emissions[seen] = regression.log_densities(self.sensor(), views)
        emissions[moved] += regression.log_densities(self.dynamics(), steps)
        chain = forward_backward(emissions, self.transition, self.initial, lengths)
        return {
            "dynamics": regression.moments(steps, chain.probs[moved]),
            "sensor": regression.moments(views, chain.probs[seen]),
            "transitions": chain.counts.sum(0),
            "firsts": chain.probs[:, 0].sum(0),
            "log_likelihood": chain.log_likelihood.sum(),
            "frames": seen.sum().to(x),
        }

    def maximise(self, statistics: Statistics) -> None:
        """Set the parameters to their posterior mode."""
        dynamics, sensor = self._priors()
        sensor, marginal = statistics["sensor"] + sensor, slice(1 + self.n)
        self.dynamics.assign(regression.fit(statistics["dynamics"] + dynamics, self.n, self.floor))
        self.sensor.assign(regression.fit(sensor, self.n, self.floor))
        # Training takes the first position as given. In use it is drawn from its mode's positions.
        self.start.assign(regression.fit(sensor[:, marginal, marginal], 0, self.floor))
        self.transition = nn.functional.normalize(statistics["transitions"] + 1 / self.K, 1, -1)
        self.initial = nn.functional.normalize(statistics["firsts"] + 1 / self.K, 1, -1)

    def log_prior(self) -> Tensor:
        """The log-density of the parameters under their prior, up to a constant."""
        dynamics, sensor = self._priors()
        return (
            regression.expected_log_density(self.dynamics(), dynamics).sum()
            + regression.expected_log_density(self.sensor(), sensor).sum()
            + (self.transition.log().sum() + self.initial.log().sum()) / self.K
        )

    def _priors(self) -> list[Tensor]:
        overall = (self.overall_dynamics, self.overall_sensor)
        return [regression.pseudo_moments(each, self.prior_frames) for each in overall]

    def _completed(self, x: Tensor, y: Tensor, lengths: Tensor, seen: Tensor) -> Tensor:
        """Fill in lost channels from the others and from the audio, by the one-mode fit."""
        if not x[seen].isnan().any():
            return x
        (F, u, Q), (H, d, R) = (regression.fit(m, self.n, self.floor) for m in self._priors())
        eye, zero = torch.eye(self.n).to(x), x.new_zeros(self.n)
        both = torch.cat([eye, H]), torch.block_diag(self.floor * eye, R)
        model = LinearGaussian(F, Q, *both, zero, eye, u, torch.cat([zero, d]))
        estimate = kalman_smoother(model, torch.cat([x, y], 2), lengths, full_covs=False)
        return torch.where(x.isnan(), estimate.means, x)
