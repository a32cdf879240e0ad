"""Kernels as torch operators, which autograd, torch.func, torch.compile and torch.export can use.

An ordinary call goes straight to the kernel, since torch's dispatcher costs as much as a small one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from hybrid_ssm import native

Tensors = dict[str, Tensor]
Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]  # the shape and dtype of each output

LIBRARY = torch.library.Library("hybrid_ssm", "FRAGMENT")
_TYPES = {bool: "bool", int: "int", float: "float"}


def blank(layout: Layout) -> Tensors:
    """Zeros, for a kernel to fill."""
    return {name: native.zeros(*shape, dtype=dtype) for name, (shape, dtype) in layout.items()}


class Operator(ABC):
    """A kernel with its gradient. Making one registers ``torch.ops.hybrid_ssm.<name>``.

    The first input leads with ``B``. The outputs and the other inputs lead with ``B`` or 1, unless
    they are ``common``. The kernels get plain tensors ``x``, contiguous but for a first dimension
    that may be expanded.
    """

    name: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]]
    common: ClassVar[tuple[str, ...]] = ()  # inputs without a batch dimension
    kept: ClassVar[tuple[str, ...]] = ()  # outputs that `backward` finds in ``x``, if there are any
    Settings: ClassVar[Any]  # a named tuple of bools, ints and floats

    @abstractmethod
    def layout(self, x: Tensors, settings: Any) -> Layout:
        """The outputs, from the inputs' shapes and dtypes alone."""

    @abstractmethod
    def forward(self, x: Tensors, settings: Any) -> Tensors:
        """The outputs, by the kernel."""

    @abstractmethod
    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors | None:
        """The gradients by the ``wanted`` inputs, from those ``by`` the outputs that were used.

        Each is then summed to its input's shape. None leaves the work to the `reference`.
        """

    @abstractmethod
    def reference(self, x: Tensors, settings: Any) -> Tensors:
        """The outputs, on torch. Second derivatives come from this."""

    def __init__(self) -> None:
        types = self.Settings.__annotations__
        settings = "".join(f", {_TYPES[kind]} {name}" for name, kind in types.items())
        self._forward = _register(self.name, settings, partial(_Forward.read, self))
        lists = ", str given, str wanted"
        self._backward = _register(
            f"{self.name}_backward", lists + settings, partial(_Backward.read, self)
        )

    def __call__(self, x: Tensors, settings: Any) -> Tensors:
        tensors = [x[name] for name in self.inputs]
        if torch.compiler.is_compiling():
            results = self._forward(tensors, *settings)
        elif native.traced() or native.wants_gradient(tensors):
            results = _Node.apply(_Forward(self, settings), *tensors)
        else:
            results = _Forward(self, settings).run(tensors)
        return dict(zip(self.layout(x, settings), results, strict=True))


@dataclass(frozen=True)
class _Forward:
    """A call of an operator, but for its tensors."""

    operator: Operator
    settings: Any

    @classmethod
    def read(cls, operator: Operator, *settings: Any) -> "_Forward":
        return cls(operator, operator.Settings(*settings))

    def named(self, tensors: Sequence[Tensor]) -> Tensors:
        return dict(zip(self.operator.inputs, tensors, strict=False))

    def layout(self, tensors: Sequence[Tensor]) -> Layout:
        return self.operator.layout(self.named(tensors), self.settings)

    def dispatch(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.operator._forward(tensors, *self.settings)

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        results = self.operator.forward(self.named([*map(_packed, tensors)]), self.settings)
        return [
            native.cast(results[name], kind) for name, (_, kind) in self.layout(tensors).items()
        ]

    def reference(self, *tensors: Tensor) -> list[Tensor]:
        results = self.operator.reference(self.named(tensors), self.settings)
        layout = self.layout(tensors).items()
        return [results[name][: shape[0]].to(dtype) for name, (shape, dtype) in layout]

    def kept(self, tensors: Sequence[Tensor]) -> list[int]:
        return [i for i, name in enumerate(self.layout(tensors)) if name in self.operator.kept]

    def gradients(self, saved: Sequence[Tensor], by: Sequence[Any], wanted: list[int]) -> Any:
        given = [i for i, gradient in enumerate(by) if gradient is not None]
        call, tensors = _Backward(self, given, wanted), [*saved, *(by[i] for i in given)]
        # The batches of torch.autograd.functional's `vectorize` take no rule of ours.
        if any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
            return call.reference(*tensors)
        return _Node.apply(call, *tensors)

    def folds(self, tensors: Sequence[Tensor], dims: Sequence[int | None]) -> bool:
        """Whether a mapped dimension can become part of the batch."""
        if any(shape[0] != len(tensors[0]) for shape, _ in self.layout(tensors).values()):
            return False
        return all(dims[self.operator.inputs.index(name)] is None for name in self.operator.common)


@dataclass(frozen=True)
class _Backward:
    """A call of its gradient, on the inputs, the kept outputs and the gradients by some outputs."""

    call: _Forward
    given: list[int]  # those outputs
    wanted: list[int]  # of the inputs

    @classmethod
    def read(cls, operator: Operator, given: str, wanted: str, *settings: Any) -> "_Backward":
        lists = ([*map(int, each.split())] for each in (given, wanted))
        return cls(_Forward.read(operator, *settings), *lists)

    @property
    def operator(self) -> Operator:
        return self.call.operator

    def layout(self, tensors: Sequence[Tensor]) -> Layout:
        return {self.operator.inputs[i]: (tensors[i].shape, tensors[i].dtype) for i in self.wanted}

    def dispatch(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        lists = (" ".join(map(str, each)) for each in (self.given, self.wanted))
        return self.operator._backward(tensors, *lists, *self.call.settings)

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        outputs, layout = [*self.call.layout(tensors)], self.layout(tensors)
        names = [*self.operator.inputs, *(outputs[i] for i in self.call.kept(tensors))]
        packed = [*map(_packed, tensors)]
        x = dict(zip(names, packed, strict=False))
        by = dict(zip((outputs[i] for i in self.given), packed[len(x) :], strict=True))
        if found := self.operator.backward(x, self.call.settings, by, [*layout]):
            return [found[name].sum_to_size(size).to(kind) for name, (size, kind) in layout.items()]
        # The dispatcher has turned autograd off on its way here.
        with torch._C._SetExcludeDispatchKeyGuard(_AUTOGRAD, False):
            return [each.clone(memory_format=_CONTIGUOUS) for each in self.reference(*tensors)]

    def reference(self, *tensors: Tensor) -> list[Tensor]:
        inputs, by = tensors[: len(self.operator.inputs)], tensors[-len(self.given) :]
        return _vjp(
            self.call.reference, inputs, dict(zip(self.given, by, strict=True)), self.wanted
        )

    def kept(self, tensors: Sequence[Tensor]) -> list[int]:
        return []

    def gradients(self, saved: Sequence[Tensor], by: Sequence[Any], wanted: list[int]) -> Any:
        given = {i: gradient for i, gradient in enumerate(by) if gradient is not None}
        return _vjp(self.reference, saved, given, wanted)

    def folds(self, tensors: Sequence[Tensor], dims: Sequence[int | None]) -> bool:
        summed = any(self.operator.inputs[i] in self.operator.common for i in self.wanted)
        return self.call.folds(tensors, dims) and not summed


_AUTOGRAD, _CONTIGUOUS = torch._C.DispatchKey.AutogradFunctionality, torch.contiguous_format


class _Node(torch.autograd.Function):
    """Either call, in autograd's graph. Unlike that of torch.library, it works under torch.func."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: _Forward | _Backward, *tensors: Tensor) -> tuple[Tensor, ...]:
        if not native.traced() and all(type(each) in native.PLAIN for each in tensors):
            return tuple(call.run(tensors))
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(call.dispatch(tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *(output[i] for i in ctx.call.kept(tensors)))

    @staticmethod
    def backward(ctx: Any, *by: Tensor | None) -> tuple[Tensor | None, ...]:
        needed, found = ctx.needs_input_grad[1:], {}
        if any(each is not None for each in by):
            wanted = [i for i, need in enumerate(needed) if need]
            found = dict(
                zip(wanted, ctx.call.gradients(ctx.saved_tensors, by, wanted), strict=True)
            )
        return None, *(found.get(i) for i in range(len(needed)))


def _register(name: str, arguments: str, read: Callable[..., _Forward | _Backward]) -> Any:
    def fake(tensors: list[Tensor], *rest: Any) -> list[Tensor]:
        layout = read(*rest).layout(tensors).values()
        return [tensors[0].new_empty(shape, dtype=dtype) for shape, dtype in layout]

    def vmap(info: Any, dims: tuple[Any, ...], tensors: list[Tensor], *rest: Any) -> Any:
        results = _mapped(read(*rest), tensors, dims[0], info.batch_size)
        return results, [0] * len(results)

    LIBRARY.define(f"{name}(Tensor[] tensors{arguments}) -> Tensor[]")
    LIBRARY.impl(name, lambda tensors, *rest: read(*rest).run(tensors), "CPU")
    LIBRARY.impl(name, lambda tensors, *rest: [*_Node.apply(read(*rest), *tensors)], "Autograd")
    torch.library.register_fake(f"hybrid_ssm::{name}", fake, lib=LIBRARY)
    torch.library.register_vmap(f"hybrid_ssm::{name}", vmap, lib=LIBRARY)
    return getattr(torch.ops.hybrid_ssm, name).default


def _mapped(
    call: _Forward | _Backward, tensors: list[Tensor], dims: list[int | None], count: int
) -> list[Tensor]:
    """The results for ``count`` sets of tensors: as one large batch, if that can be."""
    stacks = [
        each.expand(count, *each.shape) if dim is None else each.movedim(dim, 0)
        for each, dim in zip(tensors, dims, strict=True)
    ]
    first, B = [stack[0] for stack in stacks], stacks[0].shape[1]
    if not call.folds(first, dims):
        results = [call.dispatch([stack[i] for stack in stacks]) for i in range(count)]
        return [torch.stack(each) for each in zip(*results, strict=True)]
    common = [call.operator.inputs.index(name) for name in call.operator.common]
    folded = [
        stack[0] if i in common else stack.expand(count, B, *stack.shape[2:]).flatten(0, 1)
        for i, stack in enumerate(stacks)
    ]
    pairs = zip(call.dispatch(folded), call.layout(first).values(), strict=True)
    return [each.unflatten(0, (count, B)).sum_to_size(count, *size) for each, (size, _) in pairs]


def _vjp(
    function: Callable[..., list[Tensor]],
    tensors: Sequence[Tensor],
    by: dict[int, Tensor],
    wanted: list[int],
) -> list[Tensor]:
    """The gradients by the ``wanted`` tensors, from those ``by`` some of a function's results."""

    def part(*chosen: Tensor) -> list[Tensor]:
        varied = dict(zip(wanted, chosen, strict=True))
        results = function(*(varied.get(i, each) for i, each in enumerate(tensors)))
        return [results[i] for i in by]

    return [*torch.func.vjp(part, *(tensors[i] for i in wanted))[1]([*by.values()])]


def _packed(value: Tensor) -> Tensor:
    if value.is_contiguous():
        return value
    shared = value.ndim > 1 and not value.stride(0)
    return value[:1].contiguous().expand_as(value) if shared else value.contiguous()
