"""Checking what a caller passed, and giving it the one shape that both back ends take."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, NoReturn

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.gaussian import eye_like, occurs, symmetrize
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.settings import require

Kind = Literal["finite", "covariance", "probabilities", "weights", "logarithms"]


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating-point tensor from a tensor, an array or nested lists. Integers become float64."""
    if not isinstance(value, Tensor):
        try:
            value = _from_arrays(value)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name}: expected an array of real numbers, got {value!r:.60}"
            ) from None
    if value.is_complex():
        raise InputError(f"{name}: expected real numbers, got {value.dtype}")
    return value if value.is_floating_point() else value.double()


def _from_arrays(value: Any) -> Tensor:
    """Masked elements become NaN, and tensors keep their gradients, however deep in lists."""
    if isinstance(value, list | tuple) and any(_nested(item) for item in value):
        return torch.stack([as_tensor("", item) for item in value])
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(value.mask, np.nan, array)
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    # NumPy calls a reversed axis of size 1 contiguous, and torch refuses its stride.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _nested(item: Any) -> bool:
    """Whether NumPy would lose a mask or a gradient in converting a list that has this item."""
    if isinstance(item, list | tuple):
        return any(map(_nested, item))
    return isinstance(item, np.ma.MaskedArray | Tensor)


def widened(value: Tensor) -> Tensor:
    """In float32 at least: half precision can hold neither a sum over frames nor a covariance."""
    return value.float() if value.dtype.itemsize < 4 else value


def distinct(value: Tensor, leading: int = 2) -> Tensor:
    """``value`` with size 1 in those of its ``leading`` dimensions that it was expanded along."""
    return value[tuple(slice(None if step else 1) for step in value.stride()[:leading])]


def refuse(name: str, expected: str, got: str, where: Tensor) -> NoReturn:
    """Raise the error for an argument, with the first index at which ``where`` is true."""
    index = where.nonzero()[0].tolist()
    raise InputError(f"{name}: expected {expected}, got {got}" + (f" at {index}" if index else ""))


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of ``least`` or more."""
    whole = isinstance(value, Integral)
    require(whole and value >= least, name, f"a whole number, {least} or more", value)


@dataclass(frozen=True)
class Frames:
    """A ragged batch: ``values (B, T, m)`` and ``lengths (B,)``."""

    values: Tensor
    lengths: Tensor
    ragged: bool
    complete: bool  # no value is missing
    single: bool = False  # the caller gave one sequence, without a batch dimension
    given_dtype: torch.dtype = torch.float64  # before any conversion

    @classmethod
    def read(cls, y: Any, lengths: Any, width: int | None = None, name: str = "y") -> "Frames":
        """Check observations of ``width`` channels, in which NaN marks a missing value."""
        if isinstance(y, Frames):
            return y
        frames = cls.shaped(y, lengths, width, name)
        if not frames.complete and occurs(bad := frames.values.isinf() & frames.valid[..., None]):
            refuse(name, "finite values, or NaN for a missing one", "an infinite value", bad)
        return frames

    @classmethod
    def shaped(cls, y: Any, lengths: Any, width: int | None, name: str) -> "Frames":
        """Check the shapes alone. One sequence may be ``(T, m)``, or ``(T,)`` if ``m`` is 1."""
        y = as_tensor(name, y)
        y, given, dtype, single = widened(y), tuple(y.shape), y.dtype, y.ndim in (1, 2)
        if single:
            y = y[None] if y.ndim == 2 else y[None, :, None]
        if y.ndim != 3 or 0 in y.shape or width not in (None, y.shape[2]):
            m = width or "channels"
            expected = f"(batch, frames, {m}) or (frames, {m}), none of them empty"
            raise InputError(f"{name}: expected the shape {expected}, got {given}")
        B, T, _ = y.shape
        complete = native.screen(y) or (not y.is_meta and bool(y.detach().sum().isfinite()))
        if lengths is None:
            return cls(y, torch.full((B,), T, device=y.device), False, complete, single, dtype)
        lengths = as_tensor("lengths", lengths)
        lengths = lengths[None] if single and lengths.ndim == 0 else lengths.double()
        if lengths.shape != (B,):
            raise InputError(f"lengths: expected the shape ({B},), got {tuple(lengths.shape)}")
        if occurs(bad := (lengths < 1) | (lengths > T) | (lengths != lengths.round())):
            refuse("lengths", f"whole numbers from 1 to {T}", f"{lengths[bad][0]:g}", bad)
        ragged = lengths.is_meta or occurs(lengths < T)
        return cls(
            y, lengths.to(y.device, torch.int64).contiguous(), ragged, complete, single, dtype
        )

    @cached_property
    def valid(self) -> Tensor:
        """``(B, T)``: false in the padding."""
        return valid_frames(self.lengths, self.values.shape[1])

    @property
    def precision(self) -> torch.dtype:
        """The dtype to compute in: on a CPU float64 costs little, whatever the input."""
        least = torch.float64 if self.values.is_cpu else torch.float32
        return torch.promote_types(self.values.dtype, least)

    def widened(self) -> "Frames":
        """The same in working precision, so that results are not rounded to the input's."""
        return replace(self, values=self.values.to(self.precision))

    def padded(self, fill: float = torch.nan) -> Tensor:
        """The values in working precision, with ``fill`` in the padding."""
        return torch.where(self.valid[..., None], self.values.to(self.precision), fill)

    def trim(self, result: Tensor) -> Tensor:
        """A result ``(B, T, ...)`` in the input's dtype, with zeros in the padding."""
        valid = self.valid.reshape(*self.valid.shape, *[1] * (result.ndim - 2))
        return torch.where(valid, result, 0).to(self.values.dtype)

    def returned(self, result: Tensor) -> Tensor:
        """A result ``(B, ...)`` as the caller expects it: without ``B`` if ``y`` had none."""
        return result[0] if self.single else result

    def batched(self, result: Tensor) -> Tensor:
        """The inverse of `returned`."""
        return result[None] if self.single else result

    def total(self, log_densities: Tensor, failure: str) -> Tensor:
        """Sum ``(B, T)`` over each sequence. The first that is not finite is an error."""
        log_densities = torch.where(self.valid, log_densities, 0)
        if occurs(failed := ~log_densities.isfinite()):
            sequence, frame = failed.nonzero()[0].tolist()
            raise NumericalError(f"sequence {sequence}, frame {frame}: {failure}")
        return log_densities.sum(1).to(self.values.dtype)

    def parameter(
        self,
        name: str,
        value: Tensor,
        rank: int,
        kind: Kind = "finite",
        *,
        timed: bool = True,
        modes: int | None = None,
        dtype: torch.dtype | None = None,
        by_channel: bool = False,
    ) -> Tensor:
        """Check a parameter whose last ``rank`` dimensions are its own, and expand the others.

        It comes shared, or with the leading dimensions ``(B,)`` or, if ``timed``, ``(B, T)``; with
        ``modes``, a ``K`` follows those. It leaves with all of them, as a view. Beside a single
        sequence, ``(T,)`` stands for ``(1, T)``. If its rows go ``by_channel``, those of missing
        values need not be finite.
        """
        outer = [*self.values.shape[: 1 + timed]]
        inner = [modes] if modes else []
        given, own = value.shape[: value.ndim - rank], value.shape[value.ndim - rank :]
        first = given[:-1] if modes else given
        if self.single and timed and len(first) == 1:
            first = torch.Size([1, *first])
        shape = [*first, *[1] * (len(outer) - len(first)), *(given[-1:] or [1])[: len(inner)]]
        wanted = outer + inner
        if len(shape) > len(wanted) or any(
            a not in (1, b) for a, b in zip(shape, wanted, strict=True)
        ):
            outer = outer[1:] if self.single else outer
            options = " or ".join(str((*outer[:i], *inner, *own)) for i in range(len(outer) + 1))
            raise InputError(f"{name}: expected the shape {options}, got {tuple(value.shape)}")

        dtype = dtype or self.precision
        # Each call to torch counts beside a small kernel, so the usual case makes few.
        if value.dtype == dtype and value.device == self.values.device and _sound(value, kind):
            return (value.view(*shape, *own) if given else value).expand(*wanted, *own)

        value = value.reshape(*shape, *own)
        if not value.requires_grad and 0 in value.stride():
            value = distinct(value, len(shape))
        coarse = value.dtype.itemsize < 4
        value = value.to(self.values.device, dtype)
        if coarse and kind == "probabilities":
            # In half precision they sum to 1 only roughly.
            total = value.sum(-1, keepdim=True)
            value = value / total.where((total - 1).abs() < 0.01, 1)
        if by_channel and not self.complete and occurs(~value.isfinite()):
            value = self._without_missing(value, rank, kind)
        if timed and self.ragged and value.shape[1] > 1 and value.shape[0] > 1:
            value = torch.where(self.valid[(..., *[None] * (value.ndim - 2))], value, value[:, :1])
        value = value.contiguous()
        if not _sound(value, kind):
            value = _checked(name, value, kind, len(given), len(shape))
        return value.expand(*wanted, *own)

    def _without_missing(self, value: Tensor, rank: int, kind: Kind) -> Tensor:
        """Zeros for the rows of ``value (B, T, ...)`` that are not finite and observe nothing."""
        missing = self.values.isnan() | ~self.valid[..., None]
        missing = missing[:, :, None] if value.ndim - rank == 3 else missing
        if rank == 1:
            return value.masked_fill(missing & ~value.isfinite(), 0)
        rows = (missing & ~value.isfinite().all(-1))[..., None]
        return value.masked_fill(rows | rows.mT if kind == "covariance" else rows, 0)


def _sound(value: Tensor, kind: Kind) -> bool:
    return kind in ("finite", "covariance") and native.screen(value, kind == "covariance")


def _checked(name: str, value: Tensor, kind: Kind, given: int, leading: int) -> Tensor:
    if not value.is_meta:
        shown = value.detach()
        # Errors give indices into the caller's own array, so drop the dimensions that were added.
        for dim in reversed(range(leading)):
            if leading > given and shown.shape[dim] == 1:
                shown, leading = shown.squeeze(dim), leading - 1
        check(name, shown, kind)
    return symmetrize(value).contiguous() if kind == "covariance" else value


def check(name: str, value: Tensor, kind: Kind) -> None:
    """Refuse values that are not of this kind. Tolerances allow for float32's rounding."""
    if value.is_meta:
        return
    if kind == "logarithms":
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


def _check_covariance(name: str, C: Tensor) -> None:
    variances = C.diagonal(dim1=-2, dim2=-1).abs()
    least = (1e-10 * variances.amax(-1, keepdim=True)).clamp(min=torch.finfo(C.dtype).tiny)
    scale = torch.maximum(variances, least).rsqrt()
    correlations = C * scale[..., :, None] * scale[..., None, :]
    if occurs(bad := (correlations - correlations.mT).abs() > 1e-3):
        refuse(name, "a covariance", "a matrix that is not symmetric", bad)
    if occurs(bad := torch.linalg.cholesky_ex(correlations + 1e-5 * eye_like(C)).info != 0):
        lowest = torch.linalg.eigvalsh(C[bad][0])[0]
        refuse(name, "a covariance", f"a matrix with the eigenvalue {lowest:.3g}", bad)
