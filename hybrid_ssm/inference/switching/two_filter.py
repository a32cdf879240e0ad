"""One step of the two-filter smoother for switching models.

As in Helmick, Blair and Hoffman (1995), a second filter runs backward with the likelihood of the
later frames for each mode, and joins the forward one in every pair of modes. Here that likelihood
is kept as a pseudo-observation of the state, of ``n`` channels, whose value is zero::

    0 = C x + c + N(0, V)

So each step is a Kalman update, and no covariance of a state is ever inverted. Along a single path
of modes the smoother is exact. Of a pair, ``i`` is the earlier mode and ``j`` the later.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm.inference import logarithms
from hybrid_ssm.inference.gaussian import (
    Affine,
    Gaussian,
    cholesky,
    eye_like,
    innovate,
    matvec,
    symmetrize,
    whiten,
)
from hybrid_ssm.inference.posterior import Mixture
from hybrid_ssm.inference.switching import mixture


class Backward(NamedTuple):
    """At one frame: the ``smoothed`` belief, and for each mode the ``future``, ``(C, c, V)``.

    ``pairs (B, K, K)`` has at ``[i, j]`` the probability of this frame's mode and the next one's.
    """

    smoothed: Mixture
    future: Affine
    pairs: Tensor


class Whitened(NamedTuple):
    """A Kalman update whose innovation has the covariance ``L L'``, in units of ``L``.

    ::

        W = L^-1 H      A = W P      e = L^-1 (y - H m - d)

    The updated belief is ``N(m + A' e, P - A' A)``. Shapes: ``W, A (..., k, n)``, ``e (..., k)``.
    """

    W: Tensor
    A: Tensor
    e: Tensor


def start(last: Mixture) -> Backward:
    """At the last frame, where nothing follows."""
    zero = torch.zeros_like(last.cov)
    none = torch.zeros_like(last.log_probs).diag_embed()
    return Backward(last, Affine(zero, zero[..., 0], zero + eye_like(zero)), none)


def step(
    filtered: Mixture,
    later: Backward,
    y: Tensor,
    log_A: Tensor,
    dynamics: Affine,
    observation: Affine,
    prune: float,
) -> Backward:
    """Revise a ``filtered`` belief by the next frame: its ``y (B, m)``, its maps, and ``later``.

    ::

        P(i, j | all) = P(j | all) P(i | j, all)
        P(i | j, all) ~ P(i | the frames so far) A[i, j] p(the later frames | i, j)

    The last factor, which Kim's smoother lacks, is the density of the pseudo-observation.
    """
    K, log_later = log_A.shape[-1], later.smoothed.log_probs
    predicted = Gaussian(*mixture.interact(filtered, log_A, dynamics)[:2])
    future = _through(dynamics, _with_frame(predicted, later, y, observation))

    possible = ~logarithms.impossible(log_later)[..., None]
    log_pairs = mixture.log_joint(filtered, log_A).where(possible, logarithms.log_zero(log_A))
    log_weights, j, i = mixture.possible_pairs(log_pairs)
    pairs, log_densities = _whitened(
        Gaussian(*mixture.take(filtered[:2], i)),
        mixture.seen_by(log_weights, torch.zeros_like(filtered.mean[:, 0])),
        Affine(*mixture.take(future, j)),
    )
    log_weights = log_weights + log_densities
    totals = mixture.by_mode(log_weights, j, K).logsumexp(-1)
    shared = log_weights - totals.gather(1, j) + log_later.gather(1, j)
    log_weights = shared.where(~logarithms.impossible(log_weights), log_weights)
    log_weights = logarithms.prune(log_weights, max(prune, mixture.NEGLIGIBLE))
    log_weights = mixture.by_mode(logarithms.normalise(log_weights)[0], i, K)

    smoothed, future = _merge(Gaussian(*filtered[:2]), pairs, log_weights.softmax(-1))
    ends = (j[..., None] == torch.arange(K, device=j.device)).to(log_weights)
    return Backward(Mixture(*smoothed, log_weights.logsumexp(-1)), future, log_weights.exp() @ ends)


def _with_frame(predicted: Gaussian, later: Backward, y: Tensor, observation: Affine) -> Affine:
    """One pseudo-observation for each mode that says what ``y`` and the future say together."""
    (H, d, R), (C, c, V) = observation, later.future
    m, n = H.shape[-2:]
    noise = pad(R, (0, n, 0, n)) + pad(V, (m, 0, m, 0))
    both = Affine(torch.cat([H, C], -2), torch.cat([d, c], -1), noise)
    seen = mixture.seen_by(later.smoothed.log_probs, pad(y, (0, n)))
    alone = eye_like(later.pairs).expand_as(later.pairs)
    return _merge(predicted, _whitened(predicted, seen, both)[0], alone)[1]


def _through(dynamics: Affine, future: Affine) -> Affine:
    """An observation of the next state, as one of this state."""
    (F, u, Q), (C, c, V) = dynamics, future
    return Affine(C @ F, c + matvec(C, u), symmetrize(V + C @ Q @ C.mT))


def _whitened(state: Gaussian, y: Tensor, observation: Affine) -> tuple[Whitened, Tensor]:
    """The update by ``y (..., k)``, and its log-density, NaN where its covariance is singular."""
    innovation, H, R = innovate(state.mean, y, *observation)
    L, singular = cholesky(H @ state.cov @ H.mT + R)
    W = torch.linalg.solve_triangular(L, H, upper=False)
    e, log_density = whiten(innovation, L, y)
    poison = torch.zeros_like(log_density).masked_fill(singular, math.nan)
    return Whitened(W, W @ state.cov, e + poison[..., None]), log_density + poison


def _merge(prior: Gaussian, updates: Whitened, weights: Tensor) -> tuple[Gaussian, Affine]:
    """Mix ``updates (B, P)`` of each ``prior (B, K)``, by ``weights (B, K, P)``.

    With ``<.>`` the weighted mean and ``a = A' e``, the mixture has the moments ::

        m + <a>        P - M + D        where M = <A' A> = G G' and D = Cov(a)

    Also returns the pseudo-observation that takes the prior there. Matching both moments would
    need a negative variance wherever ``D`` exceeds ``M``, so ``D`` is counted as noise instead::

        C = G^-1 <A' W>      S = I + G^-1 D G^-T      V = S - C P C'      c = -C m - S G^-1 <a>

    Its update has the same mean, and the covariance ``P - M (M + D)^-1 M``: right to first order.
    """

    def mean(matrices: Tensor) -> Tensor:
        return (weights @ matrices.flatten(2)).unflatten(2, matrices.shape[2:])

    def solve(B: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(G, B, upper=False)

    (m, P), (W, A, e) = prior, updates
    M, moves = symmetrize(mean(A.mT @ A)), matvec(A.mT, e)
    move = weights @ moves
    gaps = (moves[:, None] - move[:, :, None]).mT
    weighted = gaps * weights[:, :, None]
    smoothed = Gaussian(m + move, symmetrize(P - M + weighted @ gaps.mT))

    G, failed = torch.linalg.cholesky_ex(M + _ridge(M, weights @ W.square().sum(-2)))
    G = G.masked_fill(failed[..., None, None] != 0, math.nan)
    C, S = solve(mean(A.mT @ W)), eye_like(M) + solve(weighted) @ solve(gaps).mT
    c = -matvec(C, m) - (S @ solve(move[..., None]))[..., 0]
    return smoothed, Affine(C, c, symmetrize(S - C @ P @ C.mT) + _rounding(S).diag_embed())


def _ridge(M: Tensor, information: Tensor) -> Tensor:
    """A diagonal that makes ``M`` definite, and leaves ``C`` no row where ``M`` is only rounding.

    That is wherever the future says nothing, and in an element of the state that is known exactly.
    The latter is told by the ``information (..., n)`` on it, the diagonal of ``<W' W>``.
    """
    limits = torch.finfo(M.dtype)
    unresolved = limits.eps**1.5 / information.detach().clamp(min=limits.tiny**0.5)
    return (4 * _rounding(M) + unresolved).diag_embed()


def _rounding(A: Tensor) -> Tensor:
    """``(..., n)``: about what rounding may take from the diagonal of ``A (..., n, n)``."""
    return A.shape[-1] * torch.finfo(A.dtype).eps * A.diagonal(dim1=-2, dim2=-1).detach()
