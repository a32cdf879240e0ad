"""EM for a switching linear system whose states and modes are both hidden (Murphy 1998).

The E-step is GPB2 with the two-filter smoother, on a state that holds the one before it too. That
gives ``E[x[t], x[t-1] | mode]``, and the M-step is that of known regimes with each frame weighted
by its mode's probability. The E-step is approximate, so the likelihood may fall a little.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm.inference.arguments import Frames, require_count
from hybrid_ssm.inference.gaussian import Gaussian, eye_like
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, expect_model
from hybrid_ssm.inference.switching.filters import infer
from hybrid_ssm.inference.switching.model import Switching
from hybrid_ssm.inference.switching.recursion import Options
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.learning import em, lds, markov
from hybrid_ssm.learning.acceleration import CHAIN
from hybrid_ssm.learning.expectations import Smoothed, statistics
from hybrid_ssm.learning.switching_start import candidates
from hybrid_ssm.settings import require

_SMOOTHER = Options(pairwise=True, smoother="two-filter", full_covs=False, by_mode=True)
_TRIAL = 8  # iterations that each candidate for the start gets


@untraceable
@torch.no_grad()
def fit_switching(
    start: Switching | None,
    y: Any,
    lengths: Any = None,
    *,
    iterations: int | None = None,
    frozen: Collection[str] = (),
    modes: int | None = None,
    state_size: int | None = None,
    floor: float = lds.FLOOR,
    diagonal: Collection[str] = (),
    tolerance: float = em.TOLERANCE,
) -> em.Fit:
    """Learn a switching linear system from the runs ``y (B, T, m)`` alone by EM, in float64.

    Warns as `fit_linear` does, and if a mode ends unused or the same as another.

    Args:
        start: where to start, or None to make a start from the data. The dynamics, the observation
            model and the prior are each learned for every mode if one of their parameters has a
            leading ``(K,)``, and else shared.
        y: NaN marks a missing channel. One run may be ``(T, m)``.
        lengths: ``(B,)``, the frames in each run.
        frozen: the names of the parameters that stay as they are: those of the modes,
            ``transition`` and ``initial``. Without a start they keep the values made for it.
        modes: without a start, how many there are; 2 by default. They differ in their dynamics.
        state_size: without a start, ``n``; by default the number of channels.

    Other arguments as for `fit_linear`. The ``log_likelihoods`` are GPB2's.
    """
    lds.check_names("frozen", frozen, [*SHAPES, *CHAIN])
    own = [name for name in frozen if name not in CHAIN]
    if start is None:
        frames = lds.read_runs(y, lengths, None, own, floor)
        start = _best_start(frames, 2 if modes is None else modes, state_size, floor)
    else:
        for name, value in {"modes": modes, "state_size": state_size}.items():
            require(value is None, name, "none, since there is a start", value)
        frames = lds.read_runs(y, lengths, _checked(start), own, floor)
    start = replace(start, modes=lds.diagonalised(_linear(start), diagonal, frozen))
    held: set[str] = set()
    counts: list[Tensor] = []

    def step(model: Switching, sums: em.Statistics) -> Switching:
        counts[:] = sums["transitions"].sum(0) + sums["firsts"]
        return maximise(model, sums, frozen, floor, held, diagonal)

    e_step = partial(expect, frames=frames)
    fit = em.iterate(start, e_step, step, iterations, tolerance=tolerance, exact=False)
    lds.warn_of_floor(held, floor)
    _warn_of_idle_modes(fit.model, counts)
    kept = lds.copied(_linear(fit.model), _linear(start), own)
    chain = (getattr(fit.model, name).clone() for name in CHAIN)
    return em.Fit(Switching(kept, *chain), fit.log_likelihoods, fit.converged)


def expect(model: Switching, frames: Frames) -> em.Statistics:
    """The modes' `statistics`, the chain's expected counts, and the ``log_likelihood``."""
    modes, (B, T), K = _linear(model), frames.valid.shape, len(model.initial)
    n, lagged = modes.F.shape[-1], replace(model, modes=_with_lag(modes))
    posterior = infer(lagged, frames.values, frames.lengths, None, _SMOOTHER)
    # Each run becomes K runs, one in each mode throughout, whose frames have weights.
    z, P, probs = (
        vars(posterior)[name].transpose(1, 2).flatten(0, 1)
        for name in ("mode_means", "mode_covs", "mode_probs")
    )
    y, lengths = (each.repeat_interleave(K, 0) for each in (frames.values, frames.lengths))
    copies = Frames.read(y, lengths)
    regimes = torch.arange(K, device=z.device).repeat(B)[:, None].expand(-1, T)
    state = Gaussian(z[..., :n], P[..., :n, :n])
    before = Gaussian(z[:, 1:, n:], P[:, 1:, n:, n:])
    smoothed = Smoothed(state, before, P[:, 1:, :n, n:], regimes.where(copies.valid, -1), probs)
    return statistics(modes.along(regimes), copies, smoothed, K) | {
        "transitions": vars(posterior)["transitions"].sum(0),
        "firsts": posterior.mode_probs[:, 0].sum(0),
        "log_likelihood": posterior.log_likelihood.sum(),
        "frames": frames.lengths.sum(),
    }


def maximise(
    model: Switching,
    sums: em.Statistics,
    frozen: Collection[str],
    floor: float,
    held: set[str] | None = None,
    diagonal: Collection[str] = (),
) -> Switching:
    """As `lds.maximise`, with the chain."""
    transition, initial = (getattr(model, name).to(sums["firsts"]) for name in CHAIN)
    if "transition" not in frozen:
        # A trace of the present row decides that of a mode which is never left.
        transition = markov.probabilities(sums["transitions"], 1e-6 * transition)
    if "initial" not in frozen:
        # One run would rule out starting in any mode but its own, so this adds one more run.
        initial = markov.probabilities(sums["firsts"], markov.probabilities(initial.sign()))
    modes = lds.maximise(_linear(model), sums, frozen, floor, held, diagonal)
    return Switching(modes, transition, initial)


def _best_start(frames: Frames, K: int, n: int | None, floor: float) -> Switching:
    """The candidate that is likeliest after a few iterations."""
    n = frames.values.shape[2] if n is None else n
    require_count("modes", K)
    require_count("state_size", n)
    scored = []
    for start in candidates(lds.unpadded(frames.values, frames), K, n):
        model = start
        for _ in range(_TRIAL):
            sums = expect(model, frames)
            model = maximise(model, sums, (), floor)
        scored.append((float(sums["log_likelihood"]), start))
    return max(scored, key=lambda pair: pair[0])[1]


def _linear(model: Switching) -> LinearGaussian:
    expect_model("start.modes", model.modes, LinearGaussian)
    assert isinstance(model.modes, LinearGaussian)
    return model.modes


def _checked(start: Switching) -> LinearGaussian:
    """The modes of a start whose parameters are the same in every run and frame."""
    expect_model("start", start, Switching)
    modes, K = _linear(start), start.initial.shape[-1]
    shapes: dict[str, list[tuple[int, ...]]] = {"transition": [(K, K)], "initial": [(K,)]}
    for name, value in vars(modes).items():
        own = tuple(value.shape[-len(SHAPES[name]) :])
        shapes[name] = [own, (K, *own)]
    for name, value in (vars(modes) | {k: getattr(start, k) for k in CHAIN}).items():
        expected = f"the shape {' or '.join(map(str, shapes[name]))}"
        require(value.shape in shapes[name], name, expected, tuple(value.shape))
    return modes


def _with_lag(modes: LinearGaussian) -> LinearGaussian:
    """The same system with the state ``(x[t], x[t-1])``."""
    F, n = modes.F, modes.F.shape[-1]
    padded = {k: pad(getattr(modes, k), (0, n)) for k in ("u", "m0", "H")}
    padded |= {k: pad(getattr(modes, k), (0, n, 0, n)) for k in ("Q", "P0")}
    return replace(modes, F=pad(torch.cat([F, eye_like(F).expand_as(F)], -2), (0, n)), **padded)


def _warn_of_idle_modes(model: Switching, counts: list[Tensor]) -> None:
    K, problems = len(counts), []
    own = [v.flatten(1) for k, v in vars(model.modes).items() if v.ndim > len(SHAPES[k])]
    for k, count in enumerate(counts):
        twins = [j for j in range(k) if all(torch.allclose(v[j], v[k], 1e-6, 0) for v in own)]
        if count < 1:
            problems.append(f"mode {k} takes no frame")
        elif twins:
            problems.append(f"mode {k} is the same as mode {twins[0]}")
    if problems:
        advice = f"EM did not learn {K} modes: {', and '.join(problems)}. Try another start"
        warnings.warn(advice, stacklevel=4)
