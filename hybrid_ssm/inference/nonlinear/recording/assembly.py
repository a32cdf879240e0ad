"""The instructions that native/src/program.cpp plays, and what they mean on torch.

A program is rows of four 32-bit numbers, which travel in pairs. Two rows are its header. Then come
the runs that depend on the weights alone, which are played once, and those for each frame. A run is
an operation with a count of rows, and then those rows: the register of a result, and its operands.
No row needs the result of another in its run. A product works on blocks of registers, and has two
rows, which end with its `Matrix`. The first registers hold the arguments, and the next the results.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.inference.nonlinear.recording.graph import OPERATIONS, Graph, Matrix, Node
from hybrid_ssm.inference.nonlinear.recording.trace import Unrecordable

CODES = ["stop", "literal", "weight", "product", "outer", "total", *OPERATIONS]
_ARITY = dict.fromkeys(("add", "sub", "mul", "div", "scale", "less", "equal", "atan2", "pow"), 2)
_ARITY |= dict.fromkeys(("fma", "fnma", "select"), 3)


class Header(NamedTuple):
    """The sizes of a row of the table, the state and the output, and some facts about the map."""

    width: int
    n: int
    m: int
    uses_spread: bool
    diagonal: bool  # its noise
    steady: bool  # that is the same at every frame


def is_steady(code: Tensor) -> bool:
    """That of a program's `Header`."""
    return bool(code.numpy().view(np.int32)[7])


def assemble(
    graph: Graph,
    header: Header,
    arguments: Sequence[Node],
    results: Sequence[Node],
    totals: Sequence[tuple[int, Node]] = (),
    outers: Sequence[tuple[Matrix, Sequence[Node], Sequence[Node]]] = (),
) -> Tensor:
    """A program. A pull-back also adds to the gradient by the weights.

    Each of its ``totals`` goes to one weight, and each of the ``outers`` products to a matrix.
    """
    roots = [*results, *(node for _, node in totals)]
    roots += [node for _, left, right in outers for node in (*left, *right)]
    writer = _Writer(graph, roots, arguments, results)
    tail: list[int] = []
    by_matrix = defaultdict(list)
    for matrix, left, right in outers:
        flipped = matrix.column_step != 1  # the core is faster along rows
        by_matrix[matrix.T if flipped else matrix].append(
            (right, left) if flipped else (left, right)
        )
    for matrix, pairs in by_matrix.items():
        blocks = [writer.block(columns) for columns in zip(*pairs, strict=True)]
        tail += _run("outer", [[*blocks, len(pairs), *matrix]])
    once, each_frame = writer.instructions()
    tail += _run("total", [[weight, writer.home(node)] for weight, node in totals])
    stop = _run("stop", [])
    words = [writer.size, 12 + len(once), *header, *once, *stop, *each_frame, *tail, *stop]
    return torch.from_numpy(np.array(words, np.int32).view(np.int64))


def _run(op: str, rows: list[list[int]]) -> list[int]:
    words = [word for row in rows for word in (*row, *[0] * (4 - len(row)))]
    return [CODES.index(op), len(words) // 4, 0, 0, *words]


class _Writer:
    """Puts the nodes in order, and gives each a register."""

    def __init__(
        self, graph: Graph, roots: list[Node], arguments: Sequence[Node], results: Sequence[Node]
    ) -> None:
        self._homes = dict(zip(arguments, count()))
        self._copies: list[tuple[int, Node]] = []
        self._blocks: dict[tuple[Any, ...], int] = {}
        self._steps = _fused(graph.ancestors(roots), roots)
        self.size, self._lasting = len(arguments), {*arguments, *roots}

        # Products with one matrix become one, if as many others lie before each: a layer's value
        # and its tangents, or its sigma points. Within such a stage, like operations are in runs.
        self._ranks: dict[Node, tuple[int, int]] = {}
        self._products: dict[tuple[Any, ...], list[Node]] = defaultdict(list)
        for node, (op, operands) in self._steps.items():
            ranks = (self._ranks[each] for each in operands if each.varies == node.varies)
            stage, level = max(ranks, default=(0, 0))
            self._ranks[node] = (stage + 1, 0) if op == "product" else (stage, level + 1)
            if op == "unknown":
                raise Unrecordable(node.detail)
            if op == "product":
                self._products[node.varies, stage + 1, node.detail].append(node)

        self.size += len(results)
        self._outputs = {}
        for key, group in self._products.items():
            first = self._outputs[key] = self._reserve(key[2].rows * len(group))
            for column, node in enumerate(group):
                for j in range(key[2].rows):
                    self._homes[graph.node("row", (node,), j)] = first + j * len(group) + column
        self._place(results, len(arguments))
        self._inputs = {
            key: self.block([node.operands for node in group])
            for key, group in self._products.items()
        }

    def home(self, node: Node) -> int:
        """A node's register."""
        if node not in self._homes:
            self._homes[node] = self._reserve(1)
        return self._homes[node]

    def block(self, columns: Sequence[Sequence[Node]]) -> int:
        """The first of some consecutive registers that hold a matrix, row by row."""
        nodes = tuple(node for row in zip(*columns, strict=True) for node in row)
        if nodes not in self._blocks:
            self._blocks[nodes] = self._reserve(len(nodes))
            self._place(nodes, self._blocks[nodes])
        return self._blocks[nodes]

    def instructions(self) -> tuple[list[int], list[int]]:
        """Those that are played once, and those for each frame."""
        listed: list[tuple[tuple[Any, ...], Any, tuple[Node, ...]]] = []  # rank, result, operands
        for node, (op, operands) in self._steps.items():
            if op not in ("argument", "product", "row"):
                listed.append(((node.varies, *self._ranks[node], op), node, operands))
        for register, node in self._copies:
            listed.append(
                ((node.varies, self._ranks[node][0], math.inf, "copy"), register, (node,))
            )
        for key, group in self._products.items():
            row = [self._outputs[key], self._inputs[key], len(group), *key[2]]
            listed.append(((*key[:2], 0, "product", len(listed)), row, ()))
        listed.sort(key=itemgetter(0))

        # Registers are used again, so that a network's stay in the cache.
        uses, free = Counter(x for *_, operands in listed for x in operands), list[int]()
        parts: tuple[list[int], list[int]] = [], []
        for (varies, _, _, op, *_), run in groupby(listed, itemgetter(0)):
            rows = []
            for _, result, operands in run:
                row = [*map(self.home, operands)]
                for each in operands:
                    uses[each] -= 1
                    if each.varies and not uses[each] and each not in self._lasting:
                        free.append(self.home(each))
                if isinstance(result, Node):
                    if free and result not in self._homes:
                        self._homes[result] = free.pop()
                    row = [self.home(result), *(row or _detail(result))]
                else:
                    row = result if op == "product" else [result, *row]
                rows.append(row)
            parts[varies].extend(_run(op, rows))
        return parts

    def _reserve(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _place(self, nodes: Sequence[Node], first: int) -> None:
        self._lasting.update(nodes)
        for register, node in enumerate(nodes, first):
            if self._homes.setdefault(node, register) != register:
                self._copies.append((register, node))


def _fused(nodes: list[Node], roots: list[Node]) -> dict[Node, tuple[str, tuple[Node, ...]]]:
    """Each node's operation and operands, once a product that only a sum uses is part of it."""
    uses = Counter([*roots, *(each for node in nodes for each in node.operands)])
    steps = {}
    for node in nodes:
        steps[node] = node.op, node.operands
        for i in {"add": (1, 0), "sub": (1,)}.get(node.op, ()):
            term = node.operands[i]
            if term.op == "mul" and uses[term] == 1 and term.varies == node.varies:
                operands = *steps.pop(term)[1], node.operands[1 - i]
                steps[node] = "fma" if node.op == "add" else "fnma", operands
                break
    return steps


def _detail(leaf: Node) -> list[int]:
    return [leaf.detail] if leaf.op == "weight" else [0, *np.array([leaf.detail]).view(np.int32)]


def play(code: Tensor, weights: Tensor, arguments: Tensor) -> Tensor:
    """The registers that follow the ``arguments (N, A)``, as ``(N, R - A)``, on torch.

    This is the core's specification, and second derivatives come from it.
    """
    rows, (N, given) = np.array(code.tolist()).view(np.int32).reshape(-1, 4), arguments.shape
    registers, at = torch.nn.functional.pad(arguments.T, (0, 0, 0, rows[0, 0] - given)), 2
    while at < len(rows):
        op, run = CODES[rows[at, 0]], rows[at + 1 : at + 1 + rows[at, 1]]
        at, (results, *operands) = at + 1 + len(run), torch.tensor(run).long().T
        if op == "product":
            first, source, columns, *place = run.ravel().tolist()
            matrix = Matrix(*place)
            block = registers[source : source + matrix.columns * columns].reshape(
                matrix.columns, -1
            )
            values = (weights[torch.tensor(matrix.places)] @ block).reshape(-1, N)
            results = torch.arange(first, first + len(values))
        elif op in ("weight", "literal"):
            numbers = torch.tensor(run[:, 2:].copy().view(np.float64))
            values = (weights[operands[0], None] if op == "weight" else numbers).expand(-1, N)
        elif op in OPERATIONS:
            values = OPERATIONS[op](*(registers[each] for each in operands[: _ARITY.get(op, 1)]))
        else:
            continue
        registers = registers.index_copy(0, results, values)
    return registers[given:].T
