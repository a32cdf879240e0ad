"""Trying ``f`` and ``h`` on a few states, for the faults that would give a wrong result unseen."""

import math
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian, diagonal
from hybrid_ssm.inference.nonlinear.functions import shortcut
from hybrid_ssm.inference.nonlinear.maps import NOISES, Map, first_order
from hybrid_ssm.inference.posterior import Posterior

_SWEEP = torch.linspace(-0.5, math.tau + 0.5, 19, dtype=torch.float64)  # through 0, pi and 2 pi
_REACH = 3.0  # standard deviations, within which a jump disturbs a filter


@torch.no_grad()
def examine(part: Map, prior: Gaussian, differentiated: bool) -> None:
    """Refuse a function whose rows are not independent, or whose Jacobian autograd cannot find.

    The map leads with ``(B, T)``, the prior with ``(B,)``, and both then with any modes.
    """
    mean, variances = (each.flatten(0, -2)[0] for each in (prior.mean, diagonal(prior.cov)))
    count = max(len(mean), part.offset.shape[-1]) + 2
    size = variances.sqrt().clamp(max=1).where(variances > 0, 1)
    draws = torch.rand(2, count, len(mean), generator=torch.Generator().manual_seed(0))
    x, others = mean + size * (draws.to(mean) - 0.4)
    places = torch.arange(count, device=mean.device)
    calls = {part.name: Map.__call__, NOISES[part.name]: Map.variance_at}
    for (name, call), row in product(calls.items(), (0, count - 1)):
        if call is Map.variance_at and not part.variance:
            break
        # At one place among as many rows, even the rounding is the same.
        kept = places == row
        before = call(_frames(part, places), x)
        after = call(
            _frames(part, places.where(kept, places + count)), x.where(kept[:, None], others)
        )
        if not torch.allclose(before[row], after[row], rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"{name}: its result for one state depends on the other rows, or on chance: "
                "reduce along dim=-1 only, and call eval() on dropout and batch norm"
            )
    if differentiated and callable(part.function) and not shortcut(part.function, "linearise"):
        _check_jacobian(
            _frames(part, places[:5]), x[:5], torch.maximum(size / 100, mean.abs() / 1e4)
        )


@torch.no_grad()
def wrapped_states(f: Map, mean: Tensor) -> tuple[int, ...]:
    """The states that ``f`` keeps within one turn, and that are not among its ``state_angles``."""
    n, sweep = mean.shape[-1], _SWEEP.to(mean)
    if not callable(f.function):
        return ()
    swept = torch.eye(n, dtype=torch.bool, device=mean.device)
    x = sweep[:, None, None].where(swept, mean.flatten(0, -2)[0])
    with suppress(RuntimeError, ValueError, IndexError, AssertionError):  # outside its domain
        step = sweep[1] - sweep[0]
        gaps = diagonal(f.select(*[0] * (f.offset.ndim - 1))(x)).diff(dim=0) - step
        wraps = ((gaps + math.tau).abs() < step).any(0) & (gaps.abs().median(0).values < step / 2)
        return tuple(i for i in wraps.nonzero()[:, 0].tolist() if i not in f.state_angles)
    return ()


@torch.no_grad()
def refuse_jumps(f: Map, states: tuple[int, ...], frames: Frames, posterior: Posterior) -> None:
    """Refuse a result for which ``f`` has met the cut in one of these `wrapped_states`."""
    f = f if f.offset.ndim == 3 else f.select(slice(None), slice(None), 0)
    for i in states:
        x = posterior.means.to(f.offset).repeat(2, 1, 1, 1)
        reach = max(_REACH, x.shape[-1] ** 0.5) * posterior.variances[..., i].sqrt()
        x[..., i] += torch.stack([reach, -reach])
        if (jumps := ((f(x) - x)[..., i].abs() > math.pi).any(0) & frames.valid).any():
            sequence, frame = jumps.nonzero()[0].tolist()
            raise InputError(
                f"f: state {i} jumps by a whole turn near frame {frame} of sequence {sequence}, "
                f"so it is an angle: pass state_angles={sorted({*f.state_angles, *states})}"
            )


def _frames(part: Map, places: Tensor) -> Map:
    """The map at some of its frames and modes, ``(N,)``."""
    return part.select(*(places % size for size in part.offset.shape[:-1]))


def _by_autograd(part: Map, x: Tensor) -> Tensor:
    """``(N, m, n)``, if possible without torch.func, whose first use imports the compiler."""
    if torch.is_inference_mode_enabled():
        return first_order(part, Gaussian(x, x.new_zeros(()))).matrix
    with torch.enable_grad():
        copies = x.repeat(part.offset.shape[-1], 1, 1).requires_grad_()
        total = part(copies).diagonal(dim1=0, dim2=2).sum()
    return torch.autograd.grad(total, copies)[0].movedim(0, 1)


def _check_jacobian(part: Map, x: Tensor, steps: Tensor) -> None:
    """Compare with central differences at two sizes of step, whose gap shows their own error."""
    moves = steps.diag()[:, None]
    near, far = (
        (part(x + k * moves) - part(x - k * moves)).permute(1, 2, 0) / (2 * k * steps)
        for k in (1, 2)
    )
    rounding = 1e-6 * part(x).abs()[..., None] / steps + 1e-4 * near.abs().amax(-2, keepdim=True)
    try:
        jacobian = _by_autograd(part, x)
    except RuntimeError as error:
        if "inplace" in str(error):
            raise InputError(f"{part.name}: autograd cannot find its Jacobian: {error}") from error
        jacobian = torch.zeros_like(near)
    missed = (near.abs() > rounding) & (
        (jacobian - near).abs() > 10 * (far - near).abs() + rounding
    )
    if (missed.sum(0) > len(x) / 2).any():
        raise InputError(
            f"{part.name}: autograd cannot find its Jacobian, as after torch.tensor([...]), NumPy "
            "or detach: use torch.stack and torch's functions, or give it a linearise method"
        )
