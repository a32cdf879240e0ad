"""The affine map that stands in for a recorded function, as a program, and its pull-back.

This is the twin of `Map.approximate` and of sigma_points.py, which have the equations.
"""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hybrid_ssm.inference.nonlinear.recording.assembly import Header, assemble
from hybrid_ssm.inference.nonlinear.recording.graph import Graph
from hybrid_ssm.inference.nonlinear.recording.lowering import Lowering
from hybrid_ssm.inference.nonlinear.recording.rules import Rules
from hybrid_ssm.inference.nonlinear.recording.trace import Ref, Step
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints

_EPS = np.finfo(float).eps


class Outputs(NamedTuple):
    """The tensors of a recorded call, each with its rows first, or None where there is none."""

    value: Any
    jacobian: Any  # if the function gives its own
    variance: Any  # the noise that depends on the state
    offset: Any
    noise: Any
    target: Any  # the frame's y, which angles face; or white noise, for a draw


class Recipe(NamedTuple):
    """All that a program depends on. The ``method`` is sigma points, "jacobian" or "draw"."""

    name: str
    state: Ref
    steps: tuple[Step, ...]
    outputs: Outputs
    weights: int
    method: SigmaPoints | str
    angles: tuple[int, ...]
    state_angles: tuple[int, ...]
    diagonal: bool  # so the noise is known to be


class Fitted:
    """The programs of a `Recipe`.

    Attributes:
        code: from a belief and a row of the table, to the matrix, offset, noise and fault.
        loads: those of the trace that make up the table.
        wrapped: the states that the function is seen to wrap, once it has been examined.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._graph = graph = Graph()
        self._rules, self._recipe = Rules(graph), recipe
        lowering = Lowering(graph, [graph.node("weight", (), i) for i in range(recipe.weights)])
        n = recipe.state.shape[1]
        self._mean, self._spread = graph.arguments("mean", n), graph.arguments("spread", n, n)
        self._factored, point = graph.arguments("factored", 1), self._mean.copy()
        for i in recipe.state_angles:
            point[i] = point[i] - self._turns(point[i])
        lowering.write(recipe.state, point)
        lowering.run(recipe.steps)
        own: list[Any] = [
            None if each is None else lowering.read(each)[0] for each in recipe.outputs
        ]
        given, m = Outputs(*own), len(own[0])
        given = given._replace(offset=given.offset.reshape(m), noise=given.noise.reshape(m, m))
        *self._affine, fault = self._approximate(given, point)

        results = [*np.concatenate([*self._affine, [fault]], None)]
        needed = set(graph.ancestors(results))
        self.loads = [k for k, load in lowering.loads.items() if not needed.isdisjoint(load.flat)]
        self._row = [node for k in self.loads for node in lowering.loads[k].flat]
        self._learned, noise = {x.detail for x in lowering.learned}, self._affine[2]
        diagonal = all(x is graph.zero for x in noise[np.tril_indices(len(noise), -1)])
        uses_spread = not needed.isdisjoint(self._spread.flat)
        self._header = Header(
            len(self._row),
            n,
            len(noise),
            uses_spread,
            diagonal and not uses_spread,
            not any(x.varies for x in noise.flat),
        )
        self._arguments = [*self._mean, *self._spread.flat, *self._factored, *self._row]
        self._results = results
        self.code = assemble(graph, self._header, self._arguments, results)
        self.wrapped: tuple[int, ...] | None = None

    def pull_back(self, by_table: bool) -> Tensor:
        """From the same, and the gradients by the map, to those by the belief and the constants."""
        return self._with_table if by_table else self._without_table

    @cached_property
    def _with_table(self) -> Tensor:
        return self._pull_back(self._row)

    @cached_property
    def _without_table(self) -> Tensor:
        return self._pull_back([None] * len(self._row))

    def _pull_back(self, row: list[Any]) -> Tensor:
        graph, results = self._graph, self._results[:-1]
        seeds = graph.arguments("seed", len(results))
        by, by_rows = graph.gradients(results, seeds)
        by_mean, by_cov, by_row = (
            np.array([by.get(x, graph.zero) for x in each], object)
            for each in (self._mean, self._spread.flat, row)
        )
        by_cov = by_cov.reshape(self._spread.shape)
        found = [*by_mean, *_symmetric(by_cov).flat, *by_row]
        totals = [(x.detail, by[x]) for x in by if x.op == "weight" and x.detail in self._learned]
        outers = [
            (product.detail, left, product.operands)
            for product, left in by_rows.items()
            if not self._learned.isdisjoint(product.detail.places.flat)
        ]
        return assemble(graph, self._header, [*self._arguments, *seeds], found, totals, outers)

    def _approximate(self, given: Outputs, point: np.ndarray) -> tuple[Any, ...]:
        """The matrix, the offset, the noise and the fault."""
        graph, recipe, rules = self._graph, self._recipe, self._rules
        value, m = given.value, len(given.value)
        zeros = np.full((m, m), graph.zero)
        variance = zeros if given.variance is None else given.variance
        variance = np.where(np.eye(m), variance, zeros) if variance.ndim == 1 else variance
        noise = np.where(np.eye(m), given.noise, zeros) if recipe.diagonal else given.noise
        variances = [variance]
        if recipe.method == "draw":
            matrix = np.full((m, len(point)), graph.zero)
            value = (
                value if given.target is None else value + self._root(variance)[0] @ given.target
            )
            noise = variance = zeros
        elif isinstance(recipe.method, SigmaPoints):
            matrix, value, variance, variances = self._regress(
                recipe.method, value, variance, point
            )
        else:
            matrix = graph.jacobian(value, self._mean) if given.jacobian is None else given.jacobian

        offset = value - matrix @ self._mean + given.offset
        for k in recipe.angles:
            gap = (
                (self._mean if recipe.name == "f" else given.target)[k] - value[k] - given.offset[k]
            )
            offset[k] += graph.apply("select", graph.apply("equal", gap, gap), self._turns(gap), 0)
        total = offset.sum()
        finite = graph.apply("less", graph.node("sub", (total, total)), 1)
        sound = math.prod(map(self._is_covariance, variances))
        fault = (3 if recipe.name == "h" else 1) + finite  # see FAULTS
        return (
            matrix,
            offset,
            _symmetric(noise + variance),
            rules.where(finite * sound, 0, fault)[()],
        )

    def _regress(
        self, points: SigmaPoints, value: np.ndarray, variance: np.ndarray, point: np.ndarray
    ) -> tuple[Any, ...]:
        """The matrix, the mean and the noise of the regression, and the points' variances."""
        graph, rules, n = self._graph, self._rules, len(point)
        spread = points.spread(n)
        lower = self._spread * np.tri(n)
        L = rules.where(self._factored, lower, self._root(self._spread)[0])
        steps = math.sqrt(spread) * L.T
        both = np.concatenate([value[None], variance])
        moved = np.array([graph.substitute(both, point, point + x) for x in (*steps, *-steps)])
        gaps = moved[:, 0] - value
        for k in self._recipe.angles:
            gaps[:, k] = gaps[:, k] - self._turns(gaps[:, k])
        ahead, behind = gaps[:n].T, gaps[n:].T
        slopes, bends = (ahead - behind) * (0.5 / math.sqrt(spread)), (ahead + behind) * 0.5
        shift = bends.sum(1) * (1 / spread)
        noise = (bends * (1 / spread)) @ bends.T + np.outer(
            (points.beta - points.alpha**2) * shift, shift
        )
        noise = np.where(np.tri(len(noise)), noise, noise.T)
        noise = noise + variance + (moved[:, 1:] - variance).sum(0) * (0.5 / spread)

        # matrix L = slopes. An element whose spread its mean cannot resolve is as good as known.
        matrix = slopes.copy()
        for j in reversed(range(n)):
            known = 1 - rules.lt((16 * _EPS * point[j]) ** 2, L[j, j] ** 2)
            later = (matrix[:, i] * L[i, j] for i in range(j + 1, n))
            matrix[:, j] = (slopes[:, j] - sum(later)) * ((1 - known) / (L[j, j] + known))
        return matrix, value + shift, noise, [variance, *moved[:, 1:]]

    def _root(self, C: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """The lower factor, with a zero column for each rank that ``C`` lacks, and the pivots."""
        L, pivots, lt = np.full(C.shape, self._graph.zero), [], self._rules.lt
        for j in range(len(C)):
            column = C[j:, j] - sum(L[j:, k] * L[j, k] for k in range(j))
            kept = lt(9 * _EPS * C[j, j], column[0])
            L[j:, j] = column * (kept / self._rules.sqrt(kept * column[0] + (1 - kept)))
            pivots.append(column[0])
        return L, pivots

    def _is_covariance(self, C: np.ndarray) -> Any:
        """As `check` has it, with room for float32's rounding. NaN is not."""
        apply = self._graph.apply
        sound = [apply("less", -1e-5 * C[j, j] - 1e-300, x) for j, x in enumerate(self._root(C)[1])]
        for i, j in zip(*np.tril_indices(len(C), -1), strict=True):
            if C[i, j] is not C[j, i]:
                sound.append(1 - apply("less", 1e-6 * C[i, i] * C[j, j], (C[i, j] - C[j, i]) ** 2))
        return math.prod(sound)

    def _turns(self, angle: Any) -> Any:
        return math.tau * self._rules.round(angle * (1 / math.tau))


fitted = lru_cache(64)(Fitted)


def _symmetric(A: np.ndarray) -> np.ndarray:
    result = A.copy()
    for i, j in zip(*np.tril_indices(len(A), -1), strict=True):
        result[i, j] = result[j, i] = A[i, j] if A[i, j] is A[j, i] else (A[i, j] + A[j, i]) * 0.5
    return result
