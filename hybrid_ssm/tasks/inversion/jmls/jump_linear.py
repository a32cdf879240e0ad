"""Baum-Welch for a jump Markov linear system whose state is observed in training.

In mode ``k``, positions ``x``, the state ``s`` and features ``y`` follow ::

    x[t] = F[k] s[t-1] + u[k] + N(0, Q[k])
    y[t] = H[k] s[t] + d[k] + N(0, R[k])

The state is ``x``, or ``x`` with its differences. With it known, only the modes are hidden, and
the E-step is an HMM's forward-backward pass over a `ModeGraph`.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.gaussian import Affine, Gaussian, predict
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.switching.filters import (
    gpb2_filter,
    gpb2_smoother,
    imm_filter,
    imm_smoother,
)
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.learning import markov, regression
from hybrid_ssm.learning.clustering import kmeans, nearest
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.nn.bank import AffineBank
from hybrid_ssm.tasks.inversion.jmls.kinematics import state_dynamics
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem, Pair

# A "smoother" has the paper's backward pass, which is Kim's. Along one path the IMM is the Kalman
# filter and that pass is exact, so they serve the multiple-model method too.
METHODS: dict[str, Callable[..., Posterior]] = {
    "imm-smoother": partial(imm_smoother, method="kim"),
    "imm-filter": imm_filter,
    "gpb2-smoother": partial(gpb2_smoother, method="kim"),
    "gpb2-filter": gpb2_filter,
    "mm-smoother": partial(imm_smoother, method="kim"),
    "mm-filter": imm_filter,
    "imm-two-filter": imm_smoother,
    "gpb2-two-filter": gpb2_smoother,
}


class JumpLinear(nn.Module):
    """``K`` modes, each a variant of one overall system.

    Args:
        overall: gives the sizes and the floor.
        transitions: ``(K, K)``, their prior weights; zero for those that do not exist.
        prior_frames: each mode is shrunk toward ``overall`` with the weight of this many frames.
        least_frames: and with more, where its own frames and those are fewer than this.
        alpha: the weight of Özbek et al.'s prior on the dynamics.
        acoustic_weight: the power to which the density of the features is raised.
    """

    transition: Tensor
    initial: Tensor
    pseudo_counts: Tensor

    def __init__(
        self,
        overall: OverallSystem,
        transitions: Tensor,
        prior_frames: float = 0.0,
        least_frames: float = 0.0,
        alpha: float = 0.0,
        acoustic_weight: float = 1.0,
    ) -> None:
        super().__init__()
        self.overall, self.K = overall, len(transitions)
        self.prior_frames, self.least_frames = prior_frames, least_frames
        self.alpha, self.acoustic_weight = alpha, acoustic_weight
        K, n, N, m = self.K, overall.n, overall.N, overall.m
        self.start, self.dynamics = AffineBank(K, N, 0), AffineBank(K, n, N)
        self.observation = AffineBank(K, m, N)
        # Each row's prior is worth one transition.
        shares = markov.probabilities(transitions.double())
        self.register_buffer("pseudo_counts", shares, persistent=False)
        self.register_buffer("transition", shares.clone())
        self.register_buffer("initial", torch.full((K,), 1 / K, dtype=torch.float64))

    def free_graph(self) -> ModeGraph:
        """The modes in any order that their transitions allow."""
        return ModeGraph.free(self.transition, self.initial)

    def start_from(self, sequences: list[Pair], modes: list[Tensor]) -> None:
        """Fit to pairs ``(s (T, N), y (T, m))`` whose frames are in ``modes (T,)``."""
        K, (steps, frames, whole) = self.K, self.overall.samples(sequences)
        weights = nn.functional.one_hot(torch.cat([each[1:] for each in modes])[whole], K).to(
            frames
        )
        self.maximise(self._moments(steps, weights, frames, weights) | markov.count_paths(modes, K))

    def clusters(self, sequences: list[Pair], seed: int) -> list[Tensor]:
        """Modes for `start_from`, by k-means on states and features together."""
        centres = kmeans(self.overall.samples(sequences)[1], self.K, seed)
        return [nearest(torch.cat([s.nan_to_num(), y], 1), centres) for s, y in sequences]

    def expect(
        self, graph: ModeGraph, x: Tensor, y: Tensor, lengths: Tensor, static: bool = False
    ) -> Statistics:
        """The statistics of positions ``x (B, T, n)``, NaN where lost, and ``y (B, T, m)``.

        If ``static``, modes are judged by where the articulators are, not by how they move.
        """
        seen = valid_frames(lengths, x.shape[1]) & ~x.isnan().all(2)
        moved = seen & seen.roll(1, 1)
        moved[:, 0] = False
        s = self.overall.states(x, y, lengths)
        steps = torch.cat([s.roll(1, 1), s[..., : self.overall.n]], 2)[moved]
        frames = torch.cat([s, y], 2)[seen]
        emissions = x.new_zeros(*seen.shape, self.K)
        emissions[seen] = self.acoustic_weight * _scores(
            self.observation(), frames, self.overall.frame_covariance
        )
        if static:
            emissions[seen] += regression.log_densities(self.start(), s[seen])
        else:
            emissions[moved] += _scores(self.dynamics(), steps, self.overall.step_covariance)
        posterior = graph.posterior(emissions, lengths)
        return self._moments(steps, posterior.probs[moved], frames, posterior.probs[seen]) | {
            "transitions": posterior.counts.sum(0),
            "firsts": posterior.probs[:, 0].sum(0),
            "log_likelihood": posterior.log_likelihood.sum(),
            "frames": seen.sum().to(x),
        }

    def maximise(self, statistics: Statistics) -> None:
        """Set the parameters to their posterior mode."""
        N, floor = self.overall.N, self.overall.floor
        dynamics = self._with_prior(statistics["dynamics"], self.overall.dynamics)
        observation = self._with_prior(statistics["observation"], self.overall.observation)
        self.dynamics.assign(fit_dynamics(dynamics, N, self.alpha, floor))
        self.observation.assign(regression.fit(observation, N, floor))
        # Training takes the first state as given. In use it is drawn from its mode's states.
        self.start.assign(regression.fit(observation[:, : 1 + N, : 1 + N], 0, floor))
        self.transition = markov.probabilities(statistics["transitions"], self.pseudo_counts)
        self.initial = markov.probabilities(statistics["firsts"], 1 / self.K)

    def log_prior(self) -> Tensor:
        """The log-density of the parameters under the priors that do not depend on the E-step."""
        dynamics, observation = (
            regression.expected_log_density(
                maps, regression.pseudo_moments(each, self.prior_frames)
            )
            for maps, each in (
                (self.dynamics(), self.overall.dynamics),
                (self.observation(), self.overall.observation),
            )
        )
        chain = markov.log_prior(self.transition, self.pseudo_counts)
        chain += markov.log_prior(self.initial, 1 / self.K)
        return dynamics.sum() + self.acoustic_weight * observation.sum() + chain

    def acoustic_scores(self, y: Tensor) -> Tensor:
        """``(..., K)``: the weighted log-density of ``y (..., m)`` alone in each mode."""
        marginal = predict(Gaussian(self.start.offset, self.start.noise), *self.observation())
        maps = Affine(self.observation.matrix[..., :0], *marginal)
        scores = regression.log_densities(maps, y.flatten(0, -2))
        return self.acoustic_weight * scores.unflatten(0, y.shape[:-1])

    def infer(
        self,
        graph: ModeGraph,
        y: Tensor,
        lengths: Tensor,
        method: str,
        prune: float = 0.0,
        shortlist: int = 0,
    ) -> Posterior:
        """The belief about the states, given ``y (B, T, m)``, by one of `METHODS`.

        With ``shortlist``, a frame may be only in that many states, those that fit its features
        best. That suits a graph in which any state may follow any other.
        """
        (F, u, Q), (H, d, R) = state_dynamics(self.dynamics()), self.observation()
        # A Gaussian to the power w is the Gaussian with noise R / w, times |R|^((1 - w) / 2).
        w = self.acoustic_weight
        log_scales = ((1 - w) / 2 * R.logdet())[graph.modes][:, None]
        if method.startswith("mm-"):
            path = graph.best_states(self.acoustic_scores(y), lengths)
            possible = nn.functional.one_hot(path, graph.modes.shape[1]).bool()
        else:
            possible = graph.in_time(lengths, y.shape[1])
            if 0 < shortlist < graph.modes.shape[1]:
                scores = graph.by_state(self.acoustic_scores(y))
                possible &= scores >= scores.topk(shortlist).values[..., -1:]
        maps = F, Q, H, R / w, self.start.offset, self.start.noise, u, d
        modes = LinearGaussian(*(each[graph.modes] for each in maps))
        model = Switching(modes, graph.transition, graph.initial)
        log_weights = torch.where(possible, log_scales, -torch.inf)
        return METHODS[method](
            model, y, lengths, log_weights=log_weights, prune=prune, full_covs=False
        )

    def _moments(self, steps: Tensor, moves: Tensor, frames: Tensor, probs: Tensor) -> Statistics:
        """The expected moments of the steps and of the frames, under each one's weights."""
        dynamics, observation = regression.moments(steps, moves), regression.moments(frames, probs)
        return {
            "dynamics": dynamics + dynamics[:, :1, :1] * self.overall.step_covariance,
            "observation": observation + observation[:, :1, :1] * self.overall.frame_covariance,
        }

    def _with_prior(self, moments: Tensor, overall: Tensor) -> Tensor:
        lacking = (self.least_frames - self.prior_frames - moments[:, :1, :1]).clamp(min=0)
        return moments + regression.pseudo_moments(overall, self.prior_frames) + lacking * overall


def fit_dynamics(moments: Tensor, inputs: int, alpha: float, floor: float) -> Affine:
    """Table II of Özbek et al., from the moments ``(K, D + 1, D + 1)`` of the steps.

    Their prior on ``(u, F)`` has zero mean and ``alpha`` times the data's precision, and that on
    ``Q`` as many degrees of freedom as the mode has frames. With ``alpha`` 0 there is neither.
    For ``z = (1, s[t-1])``, ``n`` positions and sums over a mode's ``N`` expected frames::

        (u, F) = sum x z' ((1 + alpha) sum z z')^-1
        Q = (sum x x' - (u, F) sum z x' + I / N) / (2 N + 2 n + 2)
    """
    if alpha == 0:
        return regression.fit(moments, inputs, floor)
    count, inflated = moments[:, :1, :1], moments.clone()
    inflated[:, : 1 + inputs, : 1 + inputs] *= 1 + alpha
    F, u, scatter = regression.fit(inflated, inputs)
    n = u.shape[1]
    scatter = scatter * inflated[:, :1, :1] + torch.eye(n).to(u) / count.clamp(min=1)
    return Affine(F, u, regression.floored(scatter / (2 * count + 2 * n + 2), floor))


def _scores(maps: Affine, z: Tensor, covariance: Tensor) -> Tensor:
    """``(N, K)``: the expected log-density of samples whose means are ``z (N, D)``.

    The log-density is a quadratic form ``z' A z``, so its mean has ``tr(A covariance)`` added.
    """
    return regression.log_densities(maps, z) + regression.expected_log_density(maps, covariance)
