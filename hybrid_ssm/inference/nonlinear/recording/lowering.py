"""A trace as a graph of single numbers.

An operator has one of the `rules`, or only moves numbers about, or has a decomposition in torch.
"""

import inspect
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch._decomp import decomposition_table

from hybrid_ssm.inference.nonlinear.recording.graph import Graph, Node
from hybrid_ssm.inference.nonlinear.recording.rules import Rules
from hybrid_ssm.inference.nonlinear.recording.trace import (
    Constant,
    Indices,
    Ref,
    Step,
    Trace,
    Unrecordable,
)

# These are run on the elements' serial numbers, where zero stands for the number zero.
_MOVES = {"cat", "stack", "roll", "flip", "repeat", "tril", "triu", "diag_embed"}
_MOVES |= {"select_scatter", "slice_scatter", "select_backward", "slice_backward"}
_INDEXED = {"index", "index_select", "index_copy", "index_put", "gather"}


class Lowering:
    """What each block of a trace's memory holds, as arrays of nodes."""

    def __init__(self, graph: Graph, weights: Sequence[Node]) -> None:
        self.graph, self._rules, self._weights = graph, Rules(graph), np.array(weights, object)
        self._blocks: dict[int, dict[int, Any]] = {}
        self.loads: dict[int, np.ndarray] = {}
        self.learned: set[Node] = set()  # the weights that have gradients

    def run(self, steps: Sequence[Step]) -> None:
        """Take these steps. What cannot be done is an error only if a result needs it."""
        for step in steps:
            try:
                values = self._results(step)
            except Unrecordable as cause:
                values = [self.graph.node("unknown", (), str(cause))] * len(step.results)
            values = values if isinstance(values, list | tuple) else [values]
            for ref, value in zip(step.results, values, strict=False):
                if ref and value is not None:
                    self.write(ref, value)

    def read(self, operand: Any) -> Any:
        """The nodes of a tensor of the trace. Anything else stays as it is."""
        if isinstance(operand, Ref):
            block, blank = self._blocks.get(operand.block, {}), self._blank
            nodes = [block.get(i, blank) for i in _places(operand).flat]
            return np.array(nodes, object).reshape(operand.shape)
        if isinstance(operand, Constant):
            weights = self._weights[operand.start :][: math.prod(operand.shape)]
            self.learned.update(weights if operand.learned else ())
            return weights.reshape(operand.shape)
        if isinstance(operand, Indices):
            return self.graph.leaves("literal", operand.shape, map(float, operand.values))
        return [*map(self.read, operand)] if type(operand) is tuple else operand

    def write(self, ref: Ref, values: Any) -> None:
        """Set a tensor of the trace to ``values``, which have its size or broadcast to it."""
        values, size = np.asarray(values, object), math.prod(ref.shape)
        nodes = (values if values.size == size else np.broadcast_to(values, ref.shape)).flat
        places = _places(ref).flat
        self._blocks.setdefault(ref.block, {}).update(
            zip(places, map(self.graph.number, nodes), strict=True)
        )

    @property
    def _blank(self) -> Any:
        return self.graph.node("unknown", (), "a tensor that was read before it was written")

    def _results(self, step: Step) -> Any:
        kind, arguments, keywords, (result, *_) = step
        assert result
        if kind == "load":
            return self.loads.setdefault(
                arguments[0], self.graph.arguments(arguments, *result.shape)
            )
        name = kind if isinstance(kind, str) else kind.name
        if result.dtype.is_complex:
            raise Unrecordable(f"{name}, on complex numbers")
        if name in _MOVES or name in _INDEXED:
            return self._moved(name, step)
        if rule := self._rules.find(name):
            values = rule(*self.read(arguments), **{k: self.read(v) for k, v in keywords})
            converts = name in ("copy", "_to_copy") and not result.dtype.is_floating_point
            return self._rules.whole(values, result.dtype) if converts else values
        return self._decomposed(name, step)

    def _moved(self, name: str, step: Step) -> Any:
        nodes = [self.graph.zero]

        def numbered(operand: Any) -> Any:
            if type(operand) is tuple:
                return [*map(numbered, operand)]
            if not isinstance(operand, Ref | Constant | Indices):
                return operand
            if name in _INDEXED and operand.dtype in (torch.int64, torch.int32, torch.bool):
                if not isinstance(operand, Indices):
                    raise Unrecordable(f"{name}, with indices that are not constant")
                return _example(operand)
            nodes.extend(self.read(operand).flat)
            serials = range(len(nodes) - math.prod(operand.shape), len(nodes))
            return torch.tensor(serials, dtype=torch.float64).reshape(operand.shape)

        if name == "index_put":
            target, indices, values, *accumulate = step.arguments
            if any(accumulate):
                raise Unrecordable("index_put, with accumulate=True")
            if len(indices) == 1 and indices[0].dtype == torch.bool and not values.shape:
                mask, old = self.read(indices[0]), self.read(target)
                mask = mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim))
                return self._rules.where(mask, self.read(values), old)
        serials = step.kind.op(*numbered(step.arguments), **dict(step.keywords))
        return np.array(nodes, object)[serials.long().numpy()]

    def _decomposed(self, name: str, step: Step) -> Any:
        """The results of the decomposition, which is traced in its turn on stand-in tensors."""
        op, given = step.kind.op, []
        function = op
        if isinstance(op, torch._ops.OpOverload):
            functional = getattr(getattr(torch.ops.aten, name, None), op._overloadname, op)
            function = decomposition_table.get(functional) or getattr(op, "impl_aten", None)
        if not function:
            raise Unrecordable(f"torch's operator {name}")

        def stand_in(operand: Any) -> Any:
            if isinstance(operand, Ref | Constant):
                given.append((torch.ones(operand.shape, dtype=operand.dtype), self.read(operand)))
                return given[-1][0]
            return [*map(stand_in, operand)] if type(operand) is tuple else _example(operand)

        arguments, keywords = stand_in(step.arguments), {k: stand_in(v) for k, v in step.keywords}
        with torch.no_grad(), Trace([tensor for tensor, _ in given]) as trace:
            # Its wrappers see to dtypes, which are all one here, and import the compiler.
            results = inspect.unwrap(function)(*arguments, **keywords)
        described = trace.describe(results)
        if any(each.kind is step.kind for each in trace.steps):
            raise Unrecordable(f"torch's operator {name}")
        inner = Lowering(self.graph, [*map(self.graph.number, trace.weights().tolist())])
        for ref, (_, nodes) in zip(trace.states, given, strict=True):
            inner.write(ref, nodes)
        inner.run(trace.steps)
        return inner.read(described)


def _example(operand: Any) -> Any:
    if not isinstance(operand, Indices):
        return operand
    return torch.tensor(operand.values, dtype=operand.dtype).reshape(operand.shape)


def _places(ref: Ref) -> np.ndarray:
    steps = (np.arange(size) * step for size, step in zip(ref.shape, ref.stride, strict=True))
    return reduce(np.add.outer, steps, np.array(ref.offset))
