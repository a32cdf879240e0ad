"""The linear-Gaussian model, and the shapes of its parameters."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import Frames, as_tensor
from hybrid_ssm.inference.checks import Kind, refuse
from hybrid_ssm.inference.gaussian import occurs
from hybrid_ssm.inference.tracing import container

# Each parameter's own dimensions: n is the state's size and m the observation's.
SHAPES = {"F": "nn", "u": "n", "Q": "nn", "H": "mn", "d": "m", "R": "mm", "m0": "n", "P0": "nn"}
PRIOR = ("m0", "P0")


def shaped(name: str, value: Any, *own: int) -> Tensor:
    """``value`` as a tensor whose last dimensions are ``own``. A number will do if they are 1."""
    value = as_tensor(name, value)
    if value.ndim == 0 and set(own) == {1}:
        return value.reshape(own)
    if value.shape[-len(own) :] != own:
        expected = ", ".join(map(str, own))
        raise InputError(f"{name}: expected the shape (..., {expected}), got {tuple(value.shape)}")
    return value


def last_size(name: str, value: Any) -> int:
    """The size of the square matrices ``value (..., n, n)``."""
    shape = tuple(as_tensor(name, value).shape) or (1, 1)
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise InputError(f"{name}: expected square matrices (..., n, n), got the shape {shape}")
    return shape[-1]


def expand(
    frames: Frames,
    name: str,
    value: Tensor,
    modes: int | None = None,
    dtype: torch.dtype | None = None,
    compact: bool = False,
) -> Tensor:
    """One of the parameters in `SHAPES`, checked, with all its leading dimensions."""
    kind: Kind = "covariance" if name in ("Q", "R", "P0") else "finite"
    rank, timed = len(SHAPES[name]), name not in PRIOR
    form = {"timed": timed, "by_channel": SHAPES[name][0] == "m", "compact": compact}
    return frames.parameter(name, value, rank, kind, modes=modes, dtype=dtype, **form)


@container
@dataclass(frozen=True, init=False, eq=False)
class LinearGaussian:
    """A linear-Gaussian state-space model.

    ::

        x[0] ~ N(m0, P0)
        x[t] = F x[t-1] + u + N(0, Q)
        y[t] = H x[t] + d + N(0, R)

    Shapes: ``F, Q, P0 (n, n)``, ``u, m0 (n,)``, ``H (m, n)``, ``d (m,)``, ``R (m, m)``. Each may
    have a leading ``(B,)``, and all but the prior a leading ``(B, T)``. The values at frame ``t``
    govern the step into ``t``. ``u`` and ``d`` default to zero, and a number stands for a 1 x 1
    matrix.
    """

    F: Tensor
    Q: Tensor
    H: Tensor
    R: Tensor
    m0: Tensor
    P0: Tensor
    u: Tensor
    d: Tensor

    def __init__(
        self, F: Any, Q: Any, H: Any, R: Any, m0: Any, P0: Any, u: Any = None, d: Any = None
    ) -> None:
        F, H = as_tensor("F", F), as_tensor("H", H)
        sizes = {"n": last_size("F", F), "m": H.shape[-2] if H.ndim > 1 else last_size("R", R)}
        u = F.new_zeros(sizes["n"]) if u is None else u
        d = F.new_zeros(sizes["m"]) if d is None else d
        given = {"F": F, "u": u, "Q": Q, "H": H, "R": R, "d": d, "m0": m0, "P0": P0}
        for name, value in given.items():
            own = [sizes[letter] for letter in SHAPES[name]]
            object.__setattr__(self, name, shaped(name, value, *own))

    @property
    def channels(self) -> int:
        """The size of ``y``."""
        return self.H.shape[-2]

    def expanded(
        self, frames: Frames, modes: int | None = None, dtype: torch.dtype | None = None
    ) -> dict[str, Tensor]:
        """The parameters, checked, with the leading dimensions ``(B, T)`` and then ``modes``.

        The prior has no ``T``.
        """
        return {name: expand(frames, name, getattr(self, name), modes, dtype) for name in SHAPES}

    def compact(self, frames: Frames, modes: int | None = None) -> dict[str, Tensor]:
        """The same for an `Operator`: what is shared has size 1, and float32 stays as it is."""
        floats = frames.values.dtype == torch.float32
        return {
            name: expand(frames, name, value, modes, _kept(value) if floats else None, True)
            for name, value in ((name, getattr(self, name)) for name in SHAPES)
        }

    def along(self, regimes: Any) -> "LinearGaussian":
        """The model in each frame of ``regimes (B, T)``, which index a leading ``(K,)``.

        A parameter without that dimension is the same in every regime.
        """
        regimes = read_regimes(regimes, self.regime_count())
        chosen = {
            name: value[(regimes[:, 0] if name in PRIOR else regimes).to(value.device)]
            for name, value in vars(self).items()
            if value.ndim > len(SHAPES[name])
        }
        return replace(self, **chosen)

    def regime_count(self) -> int | None:
        """The ``K`` of the parameters that have a leading ``(K,)``, if any has."""
        K = None
        for name, value in vars(self).items():
            own = value.shape[-len(SHAPES[name]) :]
            K = K or (len(value) if value.shape != own else None)
            if value.shape not in (own, (K, *own)):
                expected = f"{tuple(own)}, or one for each regime, {(K, *own)}"
                raise InputError(f"{name}: expected the shape {expected}, got {tuple(value.shape)}")
        return K


def _kept(value: Tensor) -> torch.dtype:
    return torch.promote_types(value.dtype, torch.float32)


def read_regimes(regimes: Any, K: int | None, frames: Frames | None = None) -> Tensor:
    """``(B, T)`` whole numbers below ``K``, with zeros in the padding of ``frames``."""
    regimes = as_tensor("regimes", regimes)
    regimes = regimes[None] if regimes.ndim == 1 and (not frames or frames.single) else regimes
    if regimes.ndim != 2 or (frames and regimes.shape != frames.valid.shape):
        expected = tuple(frames.valid.shape) if frames else "(batch, frames)"
        raise InputError(f"regimes: expected the shape {expected}, got {tuple(regimes.shape)}")
    if frames:
        regimes = torch.where(frames.valid, regimes.to(frames.valid.device), 0)
    if K and occurs(bad := (regimes < 0) | (regimes >= K) | (regimes != regimes.round())):
        refuse("regimes", f"whole numbers from 0 to {K - 1}", f"{regimes[bad][0]:g}", bad)
    return regimes.long()


def expect_model(name: str, model: object, *kinds: type) -> None:
    """Refuse a model of another kind."""
    if not isinstance(model, kinds):
        expected = " or a ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name}: expected a {expected}, got a {type(model).__name__}")
