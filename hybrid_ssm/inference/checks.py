"""Refusing values that are not of their kind, in compiled and mapped programs too."""

from typing import Any, Literal, NoReturn

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.gaussian import eye_like, occurs
from hybrid_ssm.native.operators import LIBRARY

Kind = Literal[
    "finite", "covariance", "probabilities", "weights", "logarithms", "observations", "lengths"
]


def refuse(name: str, expected: str, got: str, where: Tensor) -> NoReturn:
    """Raise the error for an argument, with the first index at which ``where`` is true."""
    index = where.nonzero()[0].tolist()
    raise InputError(f"{name}: expected {expected}, got {got}" + (f" at {index}" if index else ""))


def checked(name: str, value: Tensor, kind: Kind, most: int = 0) -> Tensor:
    """``value``, once it has passed `check`. A traced program checks it each time that it runs."""
    if native.traced():
        # The operator returns zero. A compiler would drop it if nothing used that.
        return value + torch.ops.hybrid_ssm.check(value.detach(), name, kind, most)
    check(name, value.detach(), kind, most)
    return value


def check(name: str, value: Tensor, kind: Kind, most: int = 0) -> None:
    """Refuse values that are not of this kind. Tolerances allow for float32's rounding."""
    if value.is_meta:
        return
    if kind == "lengths":
        if occurs(bad := (value < 1) | (value > most) | (value != value.round())):
            refuse(name, f"whole numbers from 1 to {most}", f"{value[bad][0]:g}", bad)
    elif kind == "observations":
        if occurs(bad := value.isinf()):
            refuse(name, "finite values, or NaN for a missing one", "an infinite value", bad)
    elif kind == "logarithms":
        if occurs(bad := ~(value < torch.inf)):
            refuse(name, "finite values or minus infinity", f"{value[bad][0]:g}", bad)
    elif not value.sum().isfinite() and occurs(bad := ~value.isfinite()):
        refuse(name, "finite values", f"{value[bad][0]:g}", bad)
    if kind in ("probabilities", "weights") and occurs(bad := value < 0):
        refuse(name, "no negative value", f"{value[bad][0]:g}", bad)
    if kind == "probabilities" and occurs(bad := (value.sum(-1) - 1).abs() > 1e-4):
        refuse(name, "probabilities that sum to 1", f"a sum of {value.sum(-1)[bad][0]:g}", bad)
    if kind == "covariance":
        _check_covariance(name, value)


def not_covariance(C: Tensor) -> Tensor:
    """``(...)``: where ``C (..., n, n)`` would not pass `check`."""
    lopsided, indefinite = _faults(C)
    return lopsided.flatten(-2).any(-1) | indefinite


def _faults(C: Tensor) -> tuple[Tensor, Tensor]:
    variances = C.diagonal(dim1=-2, dim2=-1).abs()
    least = (1e-10 * variances.amax(-1, keepdim=True)).clamp(min=torch.finfo(C.dtype).tiny)
    scale = torch.maximum(variances, least).rsqrt()
    correlations = C * scale[..., :, None] * scale[..., None, :]
    indefinite = torch.linalg.cholesky_ex(correlations + 1e-5 * eye_like(C)).info != 0
    return (correlations - correlations.mT).abs() > 1e-3, indefinite


def _check_covariance(name: str, C: Tensor) -> None:
    lopsided, bad = _faults(C)
    if occurs(lopsided):
        refuse(name, "a covariance", "a matrix that is not symmetric", lopsided)
    if occurs(bad):
        lowest = torch.linalg.eigvalsh(C[bad][0])[0]
        refuse(name, "a covariance", f"a matrix with the eigenvalue {lowest:.3g}", bad)


def _run(value: Tensor, name: str, kind: Kind, most: int) -> Tensor:
    if not (kind in ("finite", "covariance") and native.screen(value, kind == "covariance")):
        check(name, value, kind, most)
    return value.new_zeros(())


def _mapped(_: Any, dims: tuple[Any, ...], value: Tensor, *rest: Any) -> tuple[Tensor, None]:
    return torch.ops.hybrid_ssm.check(value.movedim(dims[0], 0), *rest), None


LIBRARY.define("check(Tensor value, str name, str kind, SymInt most) -> Tensor")
LIBRARY.impl("check", _run, "CompositeExplicitAutograd")
torch.library.register_fake("hybrid_ssm::check", lambda value, *_: value.new_zeros(()), lib=LIBRARY)
torch.library.register_vmap("hybrid_ssm::check", _mapped, lib=LIBRARY)
