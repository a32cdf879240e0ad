"""The operations that one call of a function applies to its state and its inputs.

The trace holds no number that could change, so it is the key to everything made from it. What
depends on neither argument torch simply computes, with its gradient, and it enters as a constant.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from itertools import count
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _get_current_dispatch_mode,
    _pop_mode_temporarily,
)

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC = {"add", "sub", "rsub", "mul", "div"}
_EXACT = (0, 1, -1, 0.5, 2)  # factors and terms that are worth simplifying
# On inputs alone, the core does these sooner than it could read their results from memory.
_CHEAP = {*_ARITHMETIC, "neg", "abs", "sign", "sqrt", "exp", "sin", "cos", "pow", "where"}
_CHEAP |= {"cat", "stack", "sum", "clone", "_to_copy"}
_SEQUENCES, _RESULTS = (list, tuple), (Tensor, list, tuple, type(None))
_new = tuple.__new__  # a named tuple, in a third of the time
_AUTOGRAD = torch._C.DispatchKey.AutogradFunctionality
_storage: Callable[[Tensor], int] = torch._C._storage_address  # type: ignore[attr-defined]


class Unrecordable(Exception):
    """Its text names what the core cannot do."""


class Ref(NamedTuple):
    """A view of one of the blocks of memory that the trace follows."""

    block: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Constant(NamedTuple):
    """Real numbers among the weights, from ``start`` on. Python's own count from the end."""

    start: int
    shape: tuple[int, ...]
    dtype: torch.dtype | None
    learned: bool


class Indices(NamedTuple):
    """Constant whole numbers or flags. They decide a program's shape, so they are part of it."""

    values: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype


class Step(NamedTuple):
    """An operator's `Kind`, ``"load"`` for what comes from the inputs, or ``"copy"``."""

    kind: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    results: tuple[Ref | None, ...]


class _Slot(NamedTuple):
    number: int  # of a tensor that depends on the inputs alone


class _Followed(Tensor):
    """A tensor while it is followed. These ways out of torch would pass the dispatcher unseen."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def _leave(self, *_: Any, **__: Any) -> NoReturn:
        raise Unrecordable("a conversion to NumPy or to Python's numbers")

    numpy = tolist = __array__ = __dlpack__ = __float__ = _leave


class Trace(TorchDispatchMode):
    """Follows the ``states`` and the ``inputs`` through whatever torch does while it is entered.

    Tensors are known by their memory, so views need no steps, and writes through them are seen.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import the compiler

    def __init__(self, states: Sequence[Tensor], inputs: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.externals: list[Tensor] = []  # all that was read and not followed
        self._constants: list[Tensor] = []
        self._numbers: list[float] = []
        self._described: dict[int, Ref | Constant | Indices] = {}
        self._filled, self._gradients = 0, torch.is_grad_enabled()
        self._read: set[int] = set()
        self._blocks: dict[int, int] = {}
        self._followed: list[Tensor] = []
        # What depends on the inputs alone, so that torch can repeat it for every frame.
        self._slots: dict[int, _Slot] = {}
        self._replay: list[tuple[Any, Any, Any, list[_Slot]]] = []
        self._guards: dict[_Slot, Any] = {}
        self._whole = any(not each.is_floating_point() for each in inputs)
        self._count = count()
        self._stop: Unrecordable | None = None
        self.states = [self._follow(each) for each in states]
        self._given = [self._load(each) for each in inputs]

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        for each in self._followed:
            if type(each) is _Followed:
                each.__class__ = Tensor  # type: ignore[assignment]
        if self._stop:  # even if the function has caught it
            raise self._stop

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # This runs for each operation of each call, and so is written for few calls of its own.
        kind, kwargs, blocks = _KINDS.get(id(op)) or Kind(op), kwargs or {}, self._blocks
        tensors = (
            [x for x in args if isinstance(x, Tensor)]
            if kind.flat
            else [*_tensors((*args, *kwargs.values()))]
        )
        followed = [x for x in tensors if _storage(x) in blocks]
        if kind.random:
            self._refuse(f"{kind.name}, which draws random numbers")
        written = [*_tensors(kwargs.get("out", args[:1]))] if kind.writes else ()
        if written and not self._read.isdisjoint(map(_storage, written)):
            self._refuse(f"{kind.name} on a constant that is already in use")
        if not followed:
            self.externals += tensors
            return op(*args, **kwargs)
        if self._slots and not written and all(id(x) in self._slots for x in followed):
            return self._of_inputs(kind, args, kwargs)
        if kind.view:
            result = op(*args, **kwargs)
            for each in (result,) if isinstance(result, Tensor) else result:
                self._follow(each)
            return result
        if self._gradients and not torch.is_grad_enabled():
            self._refuse("torch.no_grad, or an autograd.Function")
        for each in written:
            self._before_writing(each)
        return self._step(kind, args, kwargs)

    def describe(self, value: Any) -> Any:
        """What stands for an operand or a result in the trace."""
        if isinstance(value, Tensor):
            if known := self._described.get(id(value)):
                return known
            return self._follow(value) if _storage(value) in self._blocks else self._constant(value)
        return tuple(map(self.describe, value)) if isinstance(value, _SEQUENCES) else value

    @property
    def size(self) -> int:
        """That of the `weights`."""
        return self._filled + len(self._numbers)

    def weights(self) -> Tensor:
        """``(W,)``: every `Constant`, in float64 and with its gradient."""
        numbers = torch.from_numpy(np.array(self._numbers[::-1], float))
        return torch._utils._flatten_dense_tensors([*self._constants, numbers])

    def loads_are_inputs(self, slots: Sequence[int]) -> bool:
        """Whether these loads need nothing of torch."""
        return not self._guards and max(slots, default=0) < len(self._given)

    def loads(self, slots: Sequence[int], inputs: Sequence[Tensor], rows: int) -> list[Tensor]:
        """The values ``(S, k)`` of these loads, for ``inputs (S, ...)``."""
        wanted = [*map(_Slot, slots), *self._guards]
        needed, steps = {*wanted}, []
        for step in reversed(self._replay):
            if needed.intersection(step[3]):
                steps.append(step)
                _mapped(_Slot, needed.add, [step[1], [*step[2].values()]])

        def replay(*given: Tensor) -> list[Tensor]:
            values = dict(zip(self._given, given, strict=True))
            for op, args, kwargs, results in reversed(steps):
                args = _mapped(_Slot, values.get, args)
                kwargs = {k: _mapped(_Slot, values.get, v) for k, v in kwargs.items()}
                values.update(zip(results, _tensors([op(*args, **kwargs)]), strict=True))
            return [values[slot] for slot in wanted]

        if rows > 1 or steps:
            inputs = [each[:, None].expand(-1, rows, *each.shape[1:]) for each in inputs]
        try:
            found = (
                torch.vmap(replay)(*(x.contiguous() for x in inputs)) if steps else replay(*inputs)
            )
        except (RuntimeError, IndexError) as error:
            raise Unrecordable(f"an operation on the inputs ({error!s:.80})") from None
        for value, expected in zip(found[len(slots) :], self._guards.values(), strict=True):
            if (value != expected).any():
                raise Unrecordable("a branch on the inputs")
        return [value.reshape(len(value), -1) for value in found[: len(slots)]]

    def _step(self, kind: "Kind", args: Any, kwargs: Any) -> Any:
        known, before = self._described, len(self._blocks)
        arguments = [known.get(id(each)) or self.describe(each) for each in args]
        if kind.arithmetic and type(args[1]) in (int, float) and args[1] not in _EXACT:
            # A time step or a gain may be new at every call, and must not make the trace new.
            self._numbers.append(args[1])
            arguments[1] = _new(Constant, (-len(self._numbers), (), None, False))
        keywords = (
            tuple((k, self.describe(v)) for k, v in kwargs.items() if k != "out") if kwargs else ()
        )
        result = kind.op(*args, **kwargs)
        if not isinstance(result, _RESULTS):
            self._refuse("a branch on a value, or its conversion to a Python number")
        results = (
            (self._follow(result),)
            if isinstance(result, Tensor)
            else tuple(x if x is None else self._follow(x) for x in result or ())
        )
        if kind.writes or len(self._blocks) > before:  # or it was a view, without saying so
            self.steps.append(_new(Step, (kind, tuple(arguments), keywords, results)))
        return result

    def _of_inputs(self, kind: "Kind", args: Any, kwargs: Any) -> Any:
        op = kind.op
        if kind.name == "_local_scalar_dense":
            return self._guards.setdefault(self._slots[id(args[0])], op(*args))

        def slot(value: Tensor) -> Any:
            if id(value) not in self._slots:
                self._read.add(_storage(value))
                self.externals.append(value)
            return self._slots.get(id(value), value)

        operands = (
            _mapped(Tensor, slot, args),
            {k: _mapped(Tensor, slot, v) for k, v in kwargs.items()},
        )
        in_core = kind.name in _CHEAP and not self._whole
        result = self._step(kind, args, kwargs) if in_core else op(*args, **kwargs)
        if not isinstance(result, _RESULTS):
            self._refuse("a branch on the inputs")
        self._replay.append((op, *operands, [*map(self._load, _tensors([result]))]))
        return result

    def _load(self, value: Tensor) -> _Slot:
        slot = self._slots[id(value)] = _Slot(next(self._count))
        new, ref = _storage(value) not in self._blocks, self._follow(value)
        if new:
            self.steps.append(Step("load", (slot.number,), (), (ref,)))
        return slot

    def _before_writing(self, target: Tensor) -> None:
        address = _storage(target)
        if address in self._blocks:
            for each in self._followed if self._slots else ():
                if _storage(each) == address:
                    self._slots.pop(id(each), None)
            return
        # A constant, such as torch.zeros, that is being filled with what is not constant.
        whole = target if target._base is None else target._base
        self.externals.append(whole)
        with torch._C._SetExcludeDispatchKeyGuard(_AUTOGRAD, False):
            before = self.describe(whole.clone())
        self.steps.append(Step("copy", (None, before), (), (self._follow(whole),)))

    def _follow(self, value: Tensor) -> Ref:
        block = self._blocks.setdefault(_storage(value), len(self._blocks))
        fields = block, value.shape, value.stride(), value.storage_offset(), value.dtype
        ref = self._described[id(value)] = _new(Ref, fields)
        self._followed.append(value)  # also so that its address is not used again
        if type(value) is Tensor:
            value.__class__ = _Followed
        return ref

    def _constant(self, value: Tensor) -> Constant | Indices:
        if value.is_complex() or not value.is_cpu:
            self._refuse("a tensor that is complex, or not on the CPU")
        self._read.add(_storage(value))
        self.externals.append(value)
        if value.is_floating_point():
            learned = self._gradients and value.requires_grad
            found: Constant | Indices = _new(
                Constant, (self._filled, value.shape, value.dtype, learned)
            )
            self._constants.append(value)
            self._filled += value.numel()
        else:
            found = Indices(tuple(value.reshape(-1).tolist()), value.shape, value.dtype)
        self._described[id(value)] = found
        return found

    def _refuse(self, cause: str) -> NoReturn:
        self._stop = Unrecordable(cause)
        raise self._stop


def pure(function: F) -> F:
    """Make a function one step of a trace, which saves recording its many at every call.

    It must depend on nothing but its arguments, which are tensors or hashable, and change none.
    """
    kind = Kind(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not isinstance(trace := _get_current_dispatch_mode(), Trace):
            return function(*arguments)
        with _pop_mode_temporarily():
            return trace._step(kind, arguments, {})

    return cast(F, call)


class Kind:
    """An operator of torch, or a `pure` function. Its name is the same in place or not."""

    def __init__(self, op: Any) -> None:
        self.op, _KINDS[id(op)] = op, self
        if not isinstance(op, torch._ops.OpOverload):
            self.name, self.writes, self.arithmetic = op.__qualname__, False, False
            return
        self.view = op.is_view or torch.Tag.inplace_view in op.tags
        self.writes = op._schema.is_mutable and not self.view
        self.name = op.overloadpacket.__name__.removesuffix("_" * self.writes)
        self.random, self.arithmetic = (
            torch.Tag.nondeterministic_seeded in op.tags,
            self.name in _ARITHMETIC,
        )
        tensors = [each for each in op._schema.arguments if "Tensor" in str(each.type)]
        self.flat = not any(each.kwarg_only or "List" in str(each.type) for each in tensors)


_KINDS: dict[int, Kind] = {}


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in [values] if isinstance(values, Tensor) else values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _mapped(kind: type, function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, kind):
        return function(value)
    return [_mapped(kind, function, x) for x in value] if isinstance(value, _SEQUENCES) else value
