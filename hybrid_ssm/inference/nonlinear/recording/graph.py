"""Arithmetic on single numbers as a graph, with its derivatives.

Nothing is made twice, and zeros and ones are simplified away, so a sparse Jacobian costs only its
entries. A NumPy array of nodes does for a tensor. Only a product with a matrix of weights stays
whole, since the core has a far faster way to do it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# What each of the core's operations on single numbers means. Truth is 1 or 0.
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "fma": lambda a, b, c: c + a * b,
    "fnma": lambda a, b, c: c - a * b,
    "copy": lambda a: a,
    **{name: getattr(torch, name) for name in ("add", "sub", "mul", "div")},
    "scale": lambda a, b: _tame(a, b) * _tame(b, a),  # a product where zero times anything is zero
    "select": lambda a, b, c: b.where(a != 0, c),
    "less": lambda a, b: (a < b).to(a.dtype),
    "equal": lambda a, b: (a == b).to(a.dtype),
    **{name: getattr(torch, name) for name in ("floor", "sqrt", "exp", "expm1", "log", "log1p")},
    **{
        name: getattr(torch, name)
        for name in ("sin", "cos", "tanh", "sigmoid", "erf", "atan2", "pow")
    },
}

# The derivatives of a result y in its operands. What is not listed has none.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "scale": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "select": lambda y, a, b, c: (0, a, 1 - a),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (a.cos(),),
    "cos": lambda y, a: (-a.sin(),),
    "tanh": lambda y, a: (1 - y * y,),
    "sigmoid": lambda y, a: (y - y * y,),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * (-(a * a)).exp(),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -(a / (a * a + b * b))),
    "pow": lambda y, a, b: (b * a ** (b - 1), y.scale(a.log())),
}
# These meet infinite slopes, or values that were not selected, in a function that is itself smooth.
_SINGULAR = {"sqrt", "pow", "scale", "select"}


def _tame(a: Tensor, other: Tensor) -> Tensor:
    return a.where((other != 0) | a.isfinite(), 0)


class Matrix(NamedTuple):
    """Where a matrix lies among the weights."""

    start: int
    rows: int
    columns: int
    row_step: int
    column_step: int

    @property
    def places(self) -> np.ndarray:
        """``(rows, columns)``: those of its elements."""
        j, k = np.ogrid[: self.rows, : self.columns]
        return self.start + j * self.row_step + k * self.column_step

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        return Matrix(self.start, self.columns, self.rows, self.column_step, self.row_step)


class Node:
    """``op`` of the ``operands``. A leaf or a product also has a ``detail``, such as its value.

    It ``varies`` from frame to frame, unless it depends on the weights alone.
    """

    __slots__ = ("detail", "graph", "op", "operands", "varies")

    def __init__(self, graph: "Graph", op: str, operands: tuple["Node", ...], detail: Any) -> None:
        self.graph, self.op, self.operands, self.detail = graph, op, operands, detail
        self.varies: bool = op == "argument" or any(each.varies for each in operands)

    def apply(self, op: str, *others: Any) -> Any:
        """``op`` of this and further operands."""
        if others and isinstance(others[0], np.ndarray):
            return NotImplemented
        return self.graph.apply(op, self, *others)

    def _reflected(self, op: str, other: Any) -> "Node":
        return self.graph.apply(op, other, self)

    def __neg__(self) -> "Node":
        return self.graph.apply("sub", 0, self)

    __add__ = __radd__ = partialmethod(apply, "add")
    __mul__ = __rmul__ = partialmethod(apply, "mul")
    __sub__, __rsub__ = partialmethod(apply, "sub"), partialmethod(_reflected, "sub")
    __truediv__, __rtruediv__ = partialmethod(apply, "div"), partialmethod(_reflected, "div")
    __pow__, scale = partialmethod(apply, "pow"), partialmethod(apply, "scale")
    sin, cos = partialmethod(apply, "sin"), partialmethod(apply, "cos")
    exp, log = partialmethod(apply, "exp"), partialmethod(apply, "log")


class Graph:
    """Makes nodes, and holds them with each after its operands."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one, self._minus_one = map(self.number, (0, 1, -1))

    def node(self, op: str, operands: tuple[Node, ...] = (), detail: Any = None) -> Node:
        """The one node that is this, with no simplification."""
        key = op, operands, detail
        return self._nodes.get(key) or self._nodes.setdefault(key, Node(self, op, operands, detail))

    def number(self, value: Any) -> Node:
        """A node, or a Python number as one."""
        return value if type(value) is Node else self.node("literal", (), float(value))

    def leaves(self, op: str, shape: Sequence[int], details: Iterable[Any]) -> np.ndarray:
        """An array of this ``shape``, with a leaf for each detail."""
        return np.array([self.node(op, (), each) for each in details], object).reshape(shape)

    def arguments(self, name: Any, *shape: int) -> np.ndarray:
        """An array of numbers that a program is given."""
        return self.leaves("argument", shape, ((name, i) for i in range(math.prod(shape))))

    def apply(self, op: str, *given: Any) -> Node:
        """One of the `OPERATIONS`, simplified."""
        operands = tuple(map(self.number, given))
        if op == "mul" and operands[1].op == "literal":
            operands = operands[::-1]
        if simpler := self._simpler(op, *operands):
            return simpler
        if all(each.op == "literal" for each in operands):
            values = (torch.tensor(each.detail, dtype=torch.float64) for each in operands)
            return self.number(OPERATIONS[op](*values))
        return self.node(op, operands)

    def each(self, op: str, *operands: Any) -> np.ndarray:
        """`apply`, element by element."""
        function = np.frompyfunc(lambda *given: self.apply(op, *given), len(operands), 1)
        return np.asarray(function(*operands), object)

    def product(self, matrix: Matrix, vector: Sequence[Node]) -> list[Node]:
        """A matrix of weights times a vector."""
        terms = [(k, value) for k, value in enumerate(vector) if value is not self.zero]
        if len(terms) > 2:
            whole = self.node("product", tuple(vector), matrix)
            return [self.node("row", (whole,), j) for j in range(matrix.rows)]
        return [
            sum((self.node("weight", (), row[k]) * x for k, x in terms), self.zero)
            for row in matrix.places.tolist()
        ]

    def ancestors(self, results: Iterable[Node]) -> list[Node]:
        """The ``results`` and all that they need, each after its operands."""
        needed, found = set(results), []
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.operands)
                found.append(node)
        return found[::-1]

    def substitute(self, results: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The ``results``, had the nodes ``new`` stood in the place of ``old``."""
        became = dict(zip(old, new, strict=True))
        for node in self.ancestors(results.flat):
            if node not in became:
                operands = tuple(became[each] for each in node.operands)
                became[node] = self.node(node.op, operands, node.detail)
        return np.array([became[each] for each in results.flat]).reshape(results.shape)

    def jacobian(self, results: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """``(m, n)``. Through weights the cheaper direction counts, and otherwise it is forward."""
        nodes = self.ancestors(results)
        if len(results) + 1 < len(variables) and any(node.op == "product" for node in nodes):
            rows = (self.gradients([each], [self.one])[0] for each in results)
            return np.array([[row.get(x, self.zero) for x in variables] for row in rows])
        columns = (self._tangents(nodes, each) for each in variables)
        return np.array([[column.get(y, self.zero) for y in results] for column in columns]).T

    def gradients(
        self, results: Sequence[Node], seeds: Iterable[Node]
    ) -> tuple[dict[Node, Node], dict[Node, list[Node]]]:
        """The gradients of ``sum(seeds * results)`` by each node, and by each product's rows."""
        by: dict[Node, Node] = {}
        by_rows: dict[Node, list[Node]] = {}
        nodes = self.ancestors(results)
        # A branch that was not selected may hold anything, and must give zero.
        branches = any(node.op == "select" and node.operands[0].op != "argument" for node in nodes)
        shares: Iterable[tuple[Node, Node]] = zip(results, seeds, strict=True)
        for node in reversed(nodes):
            for operand, share in shares:
                by[operand] = by.get(operand, self.zero) + share
            shares = ()
            if node in by_rows:
                shares = zip(node.operands, self.product(node.detail.T, by_rows[node]), strict=True)
            elif node in by and node.op == "row":
                whole = node.operands[0]
                by_rows.setdefault(whole, [self.zero] * whole.detail.rows)[node.detail] = by[node]
            elif node in by:
                shares = self._chain(node, [by[node]] * len(node.operands), branches)
        return by, by_rows

    def _tangents(self, nodes: list[Node], variable: Node) -> dict[Node, Any]:
        tangents: dict[Node, Any] = {variable: self.one}
        for node in nodes:
            if any(each in tangents for each in node.operands):
                given = [tangents.get(each, self.zero) for each in node.operands]
                if node.op == "product":
                    tangents[node] = self.product(node.detail, given)
                elif node.op == "row":
                    tangents[node] = given[0][node.detail]
                else:
                    tangents[node] = sum((term for _, term in self._chain(node, given)), self.zero)
        return tangents

    def _chain(
        self, node: Node, factors: list[Node], safe: bool = False
    ) -> list[tuple[Node, Node]]:
        """Each operand, with its factor times the node's derivative in it."""
        if node.op not in _PARTIALS:
            return []
        partials = _PARTIALS[node.op](node, *node.operands)
        triples = zip(node.operands, factors, partials, strict=True)
        op = "scale" if safe or node.op in _SINGULAR else "mul"
        return [(x, self.apply(op, factor, slope)) for x, factor, slope in triples]

    def _simpler(self, op: str, a: Node, b: Any = None, c: Any = None) -> Node | None:
        zero, one = self.zero, self.one
        if op == "scale" and "literal" in (a.op, b.op):
            return self.apply("mul", a, b)
        if op in ("add", "sub") and b.op == "sub" and b.operands[0] is zero:
            return self.apply("sub" if op == "add" else "add", a, b.operands[1])
        if op == "sub" and a.op == "add" and b.varies and b in a.operands:
            return a.operands[a.operands[0] is b]
        if op in ("exp", "sin", "cos") and a.op == "mul" and a.operands[0].op == "literal":
            return self._harmonic(op, a.operands[0].detail, a.operands[1])
        if op == "add":
            return b if a is zero else a if b is zero else None
        if op == "mul":
            for x, y in ((a, b), (b, a)):
                if x in (zero, one, self._minus_one):
                    return zero if x is zero else y if x is one else -y
        if op == "select" and (b is c or a.op == "literal"):
            return c if a is zero else b
        if op == "pow" and b.op == "literal" and b.detail in (0.5, *range(-8, 9)):
            return self._power(a, b.detail)
        unchanged = (op == "sub" and b is zero) or (op == "div" and (a is zero or b is one))
        return a if unchanged else None

    def _harmonic(self, op: str, k: float, x: Node) -> Node | None:
        """``op(k x)`` by an addition theorem, in a series that has ``op(x)`` too."""
        if not (k in range(2, 65) and x.varies and (op, (x,), None) in self._nodes):
            return None
        a, b = k // 2 * x, (k - k // 2) * x
        if op == "exp":
            return a.exp() * b.exp()
        return (
            a.sin() * b.cos() + a.cos() * b.sin()
            if op == "sin"
            else a.cos() * b.cos() - a.sin() * b.sin()
        )

    def _power(self, a: Node, exponent: float) -> Node:
        if exponent < 0:
            return 1 / self._power(a, -exponent)
        if exponent < 1:
            return self.apply("sqrt", a) if exponent else self.one
        half = self._power(a, exponent // 2)
        return half * half * (a if exponent % 2 else 1)
