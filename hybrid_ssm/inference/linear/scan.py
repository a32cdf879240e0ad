"""The Kalman filter and smoother as parallel scans (Särkkä and García-Fernández 2021).

Their depth is the logarithm of the number of frames, so no Python loop runs over those. Tensors
have the leading dimensions ``(B, T)`` throughout.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hybrid_ssm.inference import gaussian
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import (
    Affine,
    Gaussian,
    Tensors,
    diagonal,
    eye_like,
    matvec,
    occurs,
    symmetrize,
)
from hybrid_ssm.inference.innovations import Innovation
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal import adjoint, precision
from hybrid_ssm.inference.unimodal.history import Frame, restart
from hybrid_ssm.inference.unimodal.recursion import Options


class Span(NamedTuple):
    """What a run of frames says, given the state ``x`` before it.

    Its last state is ``N(A x + b, C)``, and the likelihood of its observations is proportional to
    ``exp(eta' x - x' J x / 2)``.
    """

    A: Tensor
    b: Tensor
    C: Tensor
    eta: Tensor
    J: Tensor


def scan_pays(frames: Frames, n: int, options: Options) -> bool:
    """Whether to try the scan. It does more arithmetic than the loop, in far fewer calls."""
    B, T, m = frames.values.shape
    if T < 8 or options.square_root or options.diagnostics.gate is not None:
        return False  # each decision of a gate depends on the one before
    return not frames.values.is_cpu or B * ((n + m) ** 2 + 30) < 12_000  # fitted to timings


def scan_pass(frames: Frames, p: dict[str, Tensor], options: Options) -> Posterior | None:
    """Filter, and smooth if asked, with the expanded parameters ``p``.

    Returns None where the scan breaks down or loses too many digits, as it does if the
    observation has no noise of its own. The loop over frames serves those models.
    """
    y, observation = frames.padded(), Affine(p["H"], p["d"], p["R"])
    # The prior is a step that forgets the state before it, and so is each frame of padding.
    forget = restart(Gaussian(p["m0"], p["P0"]))
    step = _join(_at(forget, None), _at(Affine(p["F"], p["u"], p["Q"]), slice(1, None)))
    if frames.ragged:
        step = gaussian.choose(frames.valid, step, _at(forget, None))
    spans = prefix_scan(_extend, _span_of_frame(step, observation, y))

    # One ordinary step from each result gives the likelihood, and checks the result after it.
    scanned = Gaussian(spans.b, spans.C)
    predicted = gaussian.predict(_delayed(scanned), *step)
    filtered, log_densities = gaussian.update(predicted, y, *observation)
    history = Frame(step, predicted, observation, y, filtered)
    failed = precision.imprecise(history) | _differ(scanned, filtered) | ~log_densities.isfinite()
    if occurs(failed & frames.valid):
        return None

    beliefs, cross_covs = filtered, None
    if options.smoothed:
        # Each prediction must come from the very belief before it, or their rounding errors
        # fail to cancel, and a vague prior magnifies them.
        if (smoothed := _smooth(history._replace(filtered=scanned))) is None:
            return None
        beliefs, cross_covs = smoothed
    fields = {"means": beliefs.mean, "cross_covs": cross_covs if options.lag_one else None}
    fields |= {"covs": beliefs.cov} if options.full_covs else {"variances": diagonal(beliefs.cov)}
    if options.diagnostics.innovations:
        residual, cov = Innovation.of(predicted, y, *observation)
        fields |= {"innovations": residual, "innovation_covs": cov}
        fields |= {"frame_log_likelihoods": log_densities}
    return Posterior(
        **{name: frames.trim(value) for name, value in fields.items() if value is not None},
        log_likelihood=frames.trim(log_densities).sum(1),
        rejected=torch.zeros_like(frames.valid) if options.diagnostics else None,
    )


def prefix_scan(combine: Callable[[Tensors, Tensors], Tensors], items: Tensors) -> Tensors:
    """Each frame's item, after all the earlier ones, by an associative ``combine(earlier, later)``.

    Pairs are combined and scanned, and the frames between them filled in (Blelloch 1990).
    """
    T = items[0].shape[1]
    if T < 2:
        return items
    pairs = combine(_at(items, slice(0, T - 1, 2)), _at(items, slice(1, T, 2)))
    odd = prefix_scan(combine, pairs)
    rest = combine(_at(odd, slice((T - 1) // 2)), _at(items, slice(2, T, 2)))
    even = _join(_at(items, slice(1)), rest)
    both = zip(_at(even, slice(T // 2)), odd, strict=True)
    woven = type(items)(*(torch.stack(pair, 2).flatten(1, 2) for pair in both))
    return _join(woven, _at(even, slice(T // 2, None)))


def _span_of_frame(step: Affine, observation: Affine, y: Tensor) -> Span:
    """One frame, whose step is ``F, u, Q``.

    With ``S = H Q H' + R``, the gain ``K = Q H' S^-1`` and ``e = y - H u - d``::

        A = (I - K H) F    b = u + K e    C = (I - K H) Q
        eta = F' H' S^-1 e    J = F' H' S^-1 H F
    """
    F, u, Q = step
    e, H, R = gaussian.innovate(u, y, *observation)
    weighted = torch.cholesky_solve(H, gaussian.cholesky(H @ Q @ H.mT + R)[0]).mT  # H' S^-1
    gain, HF, backward = Q @ weighted, H @ F, F.mT @ weighted
    b, C = gaussian.correct(Gaussian(u, Q), gain, e, H, R)
    return Span(F - gain @ HF, b, C, matvec(backward, e), symmetrize(backward @ HF))


def _extend(i: Span, j: Span) -> Span:
    """A span ``i`` and the span ``j`` after it, as one.

    With ``M = (I + C_i J_j)^-1``::

        A = A_j M A_i    b = A_j M (b_i + C_i eta_j) + b_j    C = A_j M C_i A_j' + C_j
        eta = A_i' M' (eta_j - J_j b_i) + eta_i               J = A_i' M' J_j A_i + J_i
    """
    M = torch.linalg.inv_ex(eye_like(i.C) + i.C @ j.J)[0]
    forward, backward = j.A @ M, (M @ i.A).mT
    return Span(
        forward @ i.A,
        matvec(forward, i.b + matvec(i.C, j.eta)) + j.b,
        symmetrize(forward @ i.C @ j.A.mT + j.C),
        matvec(backward, j.eta - matvec(j.J, i.b)) + i.eta,
        symmetrize(backward @ j.J @ i.A + i.J),
    )


def _smooth(history: Frame) -> tuple[Gaussian, Tensor] | None:
    """The smoothed beliefs and lag-one covariances, by the steps of unimodal/adjoint.py.

    The adjoint ``(r, N)`` goes back a frame as a mean and a covariance go through an affine map.
    """
    earlier, later = _at(history.filtered, slice(-1)), _at(history, slice(1, None))
    F = later.step.matrix
    zero = adjoint.Adjoint(torch.zeros_like(later.filtered.mean), torch.zeros_like(F))
    own = adjoint.before_update(later, zero)
    kept = eye_like(F) - own.N @ later.predicted.cov  # (I - K H)'
    onward = torch.cat([F[:, 1:], torch.zeros_like(F[:, :1])], 1)
    adjoints = adjoint.Adjoint(*_scan_backward(Affine(kept @ onward.mT, *own)))
    beliefs, cross = adjoint.revise(earlier, later, adjoints)

    last = _at(history.filtered, slice(-1, None))
    if occurs(cancelled := adjoint.cancelled(earlier, beliefs)):
        if occurs(cancelled & ~adjoint.invertible(_at(history.predicted, slice(-1)), later)):
            return None
        beliefs, cross = _mend(earlier, later, _join(beliefs, last), cross, cancelled)
    return _join(beliefs, last), torch.cat([torch.zeros_like(last.cov), cross], 1)


def _mend(
    earlier: Gaussian, later: Frame, smoothed: Gaussian, cross: Tensor, where: Tensor
) -> tuple[Gaussian, Tensor]:
    """Smooth the frames ``where`` by Rauch, Tung and Striebel's step, an affine map of the next."""
    state, step = Gaussian(*(x[where] for x in earlier)), [x[where] for x in later.step]
    gain = gaussian.solve_semidefinite(later.predicted.cov[where], step[0] @ state.cov).mT
    own, _ = gaussian.smooth(state, Gaussian(*map(torch.zeros_like, state)), *step)
    index = where.nonzero(as_tuple=True)
    maps = torch.zeros_like(smoothed.cov), *smoothed
    steps = Affine(*(x.index_put(index, new) for x, new in zip(maps, (gain, *own), strict=True)))
    mean, cov = _scan_backward(steps)
    return Gaussian(mean[:, :-1], cov[:, :-1]), cross.index_put(index, cov[:, 1:][where] @ gain.mT)


def _scan_backward(steps: Affine) -> Gaussian:
    """``z[t] = matrix[t] z[t+1] + offset[t] + N(0, noise[t])``, from zero after the last frame."""

    def compose(first: Affine, then: Affine) -> Affine:
        moved = gaussian.predict(Gaussian(first.offset, first.noise), *then)
        return Affine(then.matrix @ first.matrix, *moved)

    _, mean, cov = prefix_scan(compose, Affine(*(x.flip(1) for x in steps)))
    return Gaussian(mean.flip(1), cov.flip(1))


@torch.no_grad()
def _differ(a: Gaussian, b: Gaussian) -> Tensor:
    """``(B, T)``: whether two beliefs differ by more than rounding errors may grow to."""
    tolerance = torch.finfo(a.cov.dtype).eps * precision.greatest_loss(a.cov)
    std = diagonal(b.cov).abs().sqrt()
    means = (a.mean - b.mean).abs() <= tolerance * (std + 1e-4 * b.mean.abs())
    covs = (a.cov - b.cov).abs() <= tolerance * std[..., :, None] * std[..., None, :]
    return ~(means.all(-1) & covs.all((-2, -1)))


def _delayed(belief: Gaussian) -> Gaussian:
    """Each frame's predecessor. The first step forgets it, so any belief will do there."""
    return _join(_at(belief, slice(1)), _at(belief, slice(-1)))


def _at(items: Tensors, index: slice | None) -> Tensors:
    return type(items)(*(x[:, index] if isinstance(x, Tensor) else _at(x, index) for x in items))


def _join(first: Tensors, second: Tensors) -> Tensors:
    return type(first)(*(torch.cat(pair, 1) for pair in zip(first, second, strict=True)))
