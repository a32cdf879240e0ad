"""Torch's operators on arrays of nodes. At a kink, each has the slope that autograd gives."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from hybrid_ssm.inference.nonlinear.recording.graph import Graph, Matrix
from hybrid_ssm.inference.nonlinear.recording.trace import Unrecordable

Nodes = Any  # an array of them, or a single node or number

_LEAST_PRODUCT = 48  # weights; a smaller matrix costs less as single numbers
_SHIFTER = 1.5 * 2**52  # adding this rounds to the nearest whole number, ties to the even one


class Rules:
    """Each rule takes its operator's arguments. A result need only broadcast to the right shape."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        direct = ("floor", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid")
        each = {name: partial(graph.each, name) for name in (*direct, "erf", "atan2", "pow")}
        floor, sqrt, exp, expm1, log, log1p, sin, cos = (each[name] for name in direct[:8])
        lt, eq, where = (partial(graph.each, name) for name in ("less", "equal", "select"))
        self.where, self.lt, self.eq, self.floor, self.sqrt = where, lt, eq, floor, sqrt
        atan2 = each["atan2"]

        def ne(a: Nodes, b: Nodes = 0) -> Nodes:
            return 1 - eq(a, b)

        groups: dict[str, Callable[..., Nodes]] = {
            "add": lambda a, b, alpha=1: a + alpha * b,
            "sub": lambda a, b, alpha=1: a - alpha * b,
            "rsub": lambda a, b, alpha=1: b - alpha * a,
            "mul": lambda a, b: a * b,
            "neg": lambda a: -a,
            "reciprocal": lambda a: 1 / a,
            "rsqrt": lambda a: 1 / sqrt(a),
            "abs": lambda a: a * self.sign(a),
            "sgn": self.sign,
            "ceil": lambda a: -floor(-a),
            "floor_divide": lambda a, b: floor(a / b),
            "remainder": lambda a, b: a - b * floor(a / b),
            "fmod": lambda a, b: a - b * self.trunc(a / b),
            "tan": lambda a: sin(a) / cos(a),
            "asin": lambda a: atan2(a, sqrt((1 - a) * (1 + a))),
            "acos": lambda a: atan2(sqrt((1 - a) * (1 + a)), a),
            "atan": lambda a: atan2(a, 1),
            "sinh": lambda a: (expm1(a) - expm1(-a)) * 0.5,
            "cosh": lambda a: (exp(a) + exp(-a)) * 0.5,
            "asinh": lambda a: where(lt(a, 0), -log(sqrt(a * a + 1) - a), log(sqrt(a * a + 1) + a)),
            "acosh": lambda a: log(a + sqrt((a - 1) * (a + 1))),
            "erfc": lambda a: 1 - each["erf"](a),
            "atanh": lambda a: (log1p(a) - log1p(-a)) * 0.5,
            "hypot": lambda a, b: sqrt(a * a + b * b),
            "exp2": lambda a: exp(a * math.log(2)),
            "log2": lambda a: log(a) / math.log(2),
            "log10": lambda a: log(a) / math.log(10),
            "clamp_min": lambda a, low: self.clamp(a, low),
            "clamp_max": lambda a, high: self.clamp(a, None, high),
            "hardsigmoid": lambda a: self.hardtanh(a + 3, 0, 6) / 6,
            "hardswish": lambda a: a * self.hardtanh(a + 3, 0, 6) / 6,
            "minimum": lambda a, b: -self.maximum(-a, -b),
            "lt": lt,
            "gt": lambda a, b: lt(b, a),
            "le": lambda a, b: lt(a, b) + eq(a, b),
            "ge": lambda a, b: lt(b, a) + eq(a, b),
            "eq": eq,
            "ne": ne,
            "isnan": lambda a: ne(a, a),
            "logical_not bitwise_not": lambda a: eq(a, 0),
            "logical_and bitwise_and": lambda a, b: ne(a) * ne(b),
            "logical_or bitwise_or": lambda a, b: ne(ne(a) + ne(b)),
            "logical_xor bitwise_xor": lambda a, b: ne(ne(a), ne(b)),
            "where": where,
            "masked_fill": lambda a, mask, value: where(mask, value, a),
            "clone _to_copy": lambda a, **_: a,
            "copy fill full_like": lambda _, value, *__, **___: value,
            "new_full": lambda _, __, value, **___: value,
            "zero zeros_like new_zeros empty_like new_empty": lambda *_, **__: 0,
            "ones_like new_ones": lambda *_, **__: 1,
            "sum": partial(_reduced, np.add),
            "prod": partial(_reduced, np.multiply),
            "amin": lambda a, *rest: -self.amax(-a, *rest),
            "max": lambda a, *rest: [self.first_largest(a, *rest)],
            "min": lambda a, *rest: [-self.first_largest(-a, *rest)],
            "any": lambda a, *rest: ne(_reduced(np.add, ne(a), *rest)),
            "all": lambda a, *rest: _reduced(np.multiply, ne(a), *rest),
            "cumsum": lambda a, dim, **_: np.cumsum(a, dim),
            "mm bmm mv dot": self.matmul,
            "addmm": lambda c, a, b, beta=1, alpha=1: beta * c + alpha * self.matmul(a, b),
            "linalg_inv_ex": lambda a, **_: self._linalg_solve_ex(a, np.eye(a.shape[-1]) + 0 * a),
        }
        self._rules = each | {name: rule for key, rule in groups.items() for name in key.split()}

    def find(self, name: str) -> Callable[..., Nodes] | None:
        """The rule for an operator, if there is one."""
        return self._rules.get(name) or (getattr(self, name) if name in _METHODS else None)

    def whole(self, a: Nodes, dtype: torch.dtype) -> Nodes:
        """``a`` as flags or as whole numbers."""
        return self._rules["ne"](a) if dtype == torch.bool else self.trunc(a)

    def div(self, a: Nodes, b: Nodes, rounding_mode: str | None = None) -> Nodes:
        quotient = self.graph.each("div", a, b)
        return getattr(self, rounding_mode)(quotient) if rounding_mode else quotient

    def sign(self, a: Nodes) -> Nodes:
        return self.lt(0, a) - self.lt(a, 0)

    def trunc(self, a: Nodes) -> Nodes:
        return self.sign(a) * self.floor(a * self.sign(a))

    def round(self, a: Nodes, decimals: int = 0) -> Nodes:
        return self.floor(a * 10.0**decimals + _SHIFTER - _SHIFTER) / 10.0**decimals

    def clamp(self, a: Nodes, low: Nodes = None, high: Nodes = None) -> Nodes:
        a = a if low is None else self.where(self.lt(a, low), low, a)
        return a if high is None else self.where(self.lt(high, a), high, a)

    def hardtanh(self, a: Nodes, low: float = -1, high: float = 1) -> Nodes:
        """Unlike `clamp`, it is flat at its bounds."""
        inside = self.where(self.eq(a, high), high, self.clamp(a, low, high))
        return self.where(self.eq(a, low), low, inside)

    def maximum(self, a: Nodes, b: Nodes) -> Nodes:
        return self.where(self.lt(a, b), b, self.where(self.lt(b, a), a, (a + b) * 0.5))

    def first_largest(self, a: Nodes, dims: Any = None, *_: Any) -> Nodes:
        """The largest along ``dims``. Of those that tie, the first has all the slope."""
        lt, where = self.lt, self.where
        return _reduced(lambda a, b: where(lt(a, b), b, where(self.eq(b, b), a, b)), a, dims)

    def amax(self, a: Nodes, dims: Any = None, *_: Any) -> Nodes:
        """The same, but they share it evenly."""
        top = self.first_largest(a, dims)
        tied = self.eq(a - top, 0)
        count = _reduced(np.add, tied, dims)
        zero = _reduced(np.add, self.where(tied, a - top, 0), dims)
        return top + zero / (count + self.eq(count, 0))

    def mean(self, a: Nodes, dims: Any = None, keepdim: bool = False, **_: Any) -> Nodes:
        total = _reduced(np.add, a, dims)
        return total / (a.size // total.size)

    def var(self, a: Nodes, dims: Any = None, correction: Any = None, **_: Any) -> Nodes:
        squares = _reduced(np.add, (a - self.mean(a, dims)) ** 2, dims)
        return squares / (a.size // squares.size - (1 if correction is None else correction))

    def linalg_vector_norm(
        self, a: Nodes, p: float = 2, dims: Any = None, *_: Any, **__: Any
    ) -> Nodes:
        sizes = a if p == 2 else a * self.sign(a)
        if p == math.inf:
            return self.amax(sizes, dims)
        if not 0 < p < math.inf:
            raise Unrecordable(f"a norm of order {p}")
        total = _reduced(np.add, sizes**p, dims)
        empty = self.eq(total, 0)  # where every derivative counts as zero
        return (1 - empty) * (total + empty) ** (1 / p)

    def matmul(self, a: np.ndarray, b: np.ndarray) -> Nodes:
        """The product. A matrix of weights stays whole."""
        if a.ndim == 3:
            return np.array([self.matmul(*pair) for pair in zip(a, b, strict=True)])
        if a.ndim == 2 and (matrix := _among_weights(a)):
            return np.array([self.graph.product(matrix, x) for x in b.reshape(len(b), -1).T]).T
        if b.ndim == 2 and (matrix := _among_weights(b.T)):
            return np.array([self.graph.product(matrix, x) for x in a])
        return a @ b

    def _linalg_solve_ex(self, a: np.ndarray, b: np.ndarray, left: bool = True, **_: Any) -> Nodes:
        """Gauss-Jordan elimination, with partial pivoting."""
        if not left:
            raise Unrecordable("torch.linalg.solve, with left=False")
        n = a.shape[-1]
        b = b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b
        leading = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        both = np.concatenate([np.broadcast_to(x, leading + x.shape[-2:]) for x in (a, b)], -1)
        rows = [*np.moveaxis(both, -2, 0)]
        for j in range(n):
            for i in range(j + 1, n):
                swap = self.lt(rows[j][..., [j]] ** 2, rows[i][..., [j]] ** 2)
                rows[j], rows[i] = (
                    self.where(swap, rows[i], rows[j]),
                    self.where(swap, rows[j], rows[i]),
                )
            pivot = rows[j] * (1 / rows[j][..., [j]])
            rows = [pivot if i == j else row - row[..., [j]] * pivot for i, row in enumerate(rows)]
        return [np.stack(rows, -2)[..., n:]]


_METHODS = {"div", "sign", "trunc", "round", "clamp", "maximum", "amax", "mean", "var"}
_METHODS |= {"hardtanh", "linalg_vector_norm", "_linalg_solve_ex"}


def _reduced(
    join: Callable[..., Nodes], a: np.ndarray, dims: Any = None, *_: Any, **__: Any
) -> Nodes:
    """``a``, with size 1 along ``dims``, or along all."""
    for dim in range(a.ndim) if dims in (None, []) or not a.ndim else np.atleast_1d(dims):
        a = reduce(join, np.split(a, a.shape[dim], dim))
    return a


def _among_weights(a: np.ndarray) -> Matrix | None:
    if a.size < _LEAST_PRODUCT or min(a.shape) < 2 or any(x.op != "weight" for x in a.flat):
        return None
    places = np.array([x.detail for x in a.flat]).reshape(a.shape)
    start, down, across = map(int, (places[0, 0], *(places[[1, 0], [0, 1]] - places[0, 0])))
    matrix = Matrix(start, len(a), a.shape[1], down, across)
    return matrix if min(down, across) > 0 and (places == matrix.places).all() else None
