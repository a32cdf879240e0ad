"""Checking what a caller passed, and giving it the one shape that both back ends take."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.checks import Kind, checked
from hybrid_ssm.inference.gaussian import occurs, symmetrize
from hybrid_ssm.inference.padding import valid_frames
from hybrid_ssm.settings import require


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
    if not (array.flags.carray and array.dtype.isnative):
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
    continued: bool = False  # they follow others, in a stream
    _valid: list[Tensor] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def read(cls, y: Any, lengths: Any, width: int | None = None, name: str = "y") -> "Frames":
        """Check observations of ``width`` channels, in which NaN marks a missing value."""
        if isinstance(y, Frames):
            return y
        frames = cls.shaped(y, lengths, width, name)
        if frames.complete:
            return frames
        y = frames.values.where(frames.valid[..., None], 0) if frames.ragged else frames.values
        y = checked(name, y, "observations")
        return replace(frames, values=y) if native.traced() else frames

    @classmethod
    def shaped(cls, y: Any, lengths: Any, width: int | None, name: str) -> "Frames":
        """Check the shapes alone. One sequence may be ``(T, m)``, or ``(T,)`` if ``m`` is 1."""
        native.refuse_jit()
        y = as_tensor(name, y)
        y, given, dtype, single = widened(y), tuple(y.shape), y.dtype, y.ndim in (1, 2)
        if single:
            y = y[None] if y.ndim == 2 else y[None, :, None]
        if y.ndim != 3 or 0 in y.shape or width not in (None, y.shape[2]):
            m = width or "channels"
            expected = f"(batch, frames, {m}) or (frames, {m}), none of them empty"
            raise InputError(f"{name}: expected the shape {expected}, got {given}")
        B, T, _ = y.shape
        hidden = y.is_meta or native.symbolic()
        complete = native.screen(y) or not (hidden or occurs(~y.detach().sum().isfinite()))
        if lengths is None:
            return cls(y, torch.full((B,), T, device=y.device), False, complete, single, dtype)
        lengths = as_tensor("lengths", lengths)
        lengths = lengths[None] if single and lengths.ndim == 0 else lengths.double()
        if lengths.shape != (B,):
            raise InputError(f"lengths: expected the shape ({B},), got {tuple(lengths.shape)}")
        lengths = checked("lengths", lengths, "lengths", T)
        ragged = lengths.is_meta or native.symbolic() or occurs(lengths < T)
        return cls(
            y, lengths.to(y.device, torch.int64).contiguous(), ragged, complete, single, dtype
        )

    @property
    def valid(self) -> Tensor:
        """``(B, T)``: false in the padding."""
        # Not a cached_property, whose lock torch.compile cannot trace.
        if not self._valid:
            self._valid.append(valid_frames(self.lengths, self.values.shape[1]))
        return self._valid[0]

    @property
    def precision(self) -> torch.dtype:
        """The dtype to compute in: float64 on every device that has it, whatever the input.

        A filter's matrices are small, so that costs little, and no TF32 or autocast can round it.
        """
        return torch.float32 if self.values.is_mps else torch.float64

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
        compact: bool = False,
    ) -> Tensor:
        """Check a parameter whose last ``rank`` dimensions are its own, and expand the others.

        It comes shared, or with the leading dimensions ``(B,)`` or, if ``timed``, ``(B, T)``; with
        ``modes``, a ``K`` follows those. It leaves with all of them, as a view. Beside a single
        sequence, ``(T,)`` stands for ``(1, T)``. If its rows go ``by_channel``, those of missing
        values need not be finite. For an `Operator`, ``compact`` leaves shared dimensions at size
        1, and leaves it to the kernel to make a covariance's gradient symmetric.
        """
        dtype = dtype or self.precision
        # Each call to torch counts beside a small kernel, so the usual case makes few.
        plain = compact or kind != "covariance" or not value.requires_grad
        usual = plain and value.dtype == dtype and self.values.is_cpu and _sound(value, kind)
        if usual and compact and value.ndim == rank:
            return value[(None,) * (1 + timed + bool(modes))]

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

        if usual:
            if compact:
                return value if len(given) == len(shape) else value.view(*shape, *own)
            return (value.view(*shape, *own) if given else value).expand(*wanted, *own)

        value = value.reshape(*shape, *own)
        if not (value.requires_grad or native.traced()) and 0 in value.stride():
            value = distinct(value, len(shape))
        coarse = value.dtype.itemsize < 4
        value = value.to(self.values.device, dtype)
        if coarse and kind == "probabilities":
            # In half precision they sum to 1 only roughly.
            total = value.sum(-1, keepdim=True)
            value = value / total.where((total - 1).abs() < 0.01, 1)
        if (
            by_channel
            and not self.complete
            and (value.shape[1] > 1 if native.symbolic() else occurs(~value.isfinite()))
        ):
            value = self._without_missing(value, rank, kind)
        if timed and self.ragged and value.shape[1] > 1 and value.shape[0] > 1:
            value = torch.where(self.valid[(..., *[None] * (value.ndim - 2))], value, value[:, :1])
        value = value.contiguous()
        if not _sound(value, kind):
            value = _checked(name, value, kind, len(given), len(shape))
        elif not plain:
            value = symmetrize(value).contiguous()
        return value if compact else value.expand(*wanted, *own)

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
    # Errors give indices into the caller's own array, so drop the dimensions that were added.
    added = [dim for dim in range(leading) if value.shape[dim] == 1][::-1][: leading - given]
    value = checked(name, value.squeeze(added), kind).reshape(value.shape)
    return symmetrize(value).contiguous() if kind == "covariance" else value
