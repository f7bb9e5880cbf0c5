"""A function as a graph of flat vectors, with so few kinds of node that analyses stay short."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Node(NamedTuple):
    """A vector, and how it follows from earlier nodes.

    | `kind`   | Meaning                                                  | `detail`          |
    | -------- | -------------------------------------------------------- | ----------------- |
    | variable | Consecutive entries of the function's variables          | The first's index |
    | constant | Numbers that the jaxpr holds                             | The numbers       |
    | data     | Numbers that come later, as `args` do                    |                   |
    | linear   | A constant matrix times the operands, joined             | The matrix        |
    | map      | A function of each entry of the operands                 | (name, exponent)  |
    | mixing   | Linear in the first operands, in a way that the rest set | How many are first |
    | product  | A matrix product too large to write out                  |                   |
    | opaque   | Anything else                                            |                   |

    An opaque maximum or minimum has the detail (name, the result that each entry competes for).
    """

    kind: str
    size: int
    operands: tuple[int, ...] = ()
    detail: Any = None

    @staticmethod
    def linear(matrix: Any, *operands: int) -> "Node":
        return Node(kind="linear", size=matrix.shape[0], operands=operands, detail=matrix)


class Graph(NamedTuple):
    """Nodes in the order of evaluation. The last one is the function's output."""

    nodes: tuple[Node, ...]
    variables: int  # how many the function has

    def propagate(self, rule: Callable[[Node, list[Any]], Any]) -> list[Any]:
        """Each node's `rule(node, the results of its operands)`."""
        results: list[Any] = []
        for node in self.nodes:
            results.append(rule(node, [results[i] for i in node.operands]))
        return results

    def outputs(self, entries: Any) -> "Graph":
        """The function that returns only these entries of the output."""
        picked = np.arange(self.nodes[-1].size)[entries]
        matrix = selection(picked, self.nodes[-1].size)
        last = Node.linear(matrix, len(self.nodes) - 1)
        return self._replace(nodes=(*self.nodes, last))

    def shape(self) -> Iterator[Any]:
        """All that describes the graph, apart from the numbers that no pattern or degree needs."""
        for kind, size, operands, detail in self.nodes:
            yield kind, int(size), operands
            if kind == "linear":
                yield from (detail.indptr, detail.indices)
            elif kind == "map":
                power = np.asarray(detail[1] if detail[1] is not None else 0, float)
                yield from (detail[0], np.where((power > 0) & (power % 1 == 0), power, 0))
            elif kind != "constant":
                yield from detail if isinstance(detail, tuple) else [detail]

    def live(self) -> list[np.ndarray]:
        """For each node, the entries that reach the output."""
        live: list[Any] = [np.zeros(node.size, bool) for node in self.nodes]
        live[-1][:] = True
        for node, mine in zip(self.nodes[::-1], live[::-1], strict=True):
            if node.kind == "linear":
                reached = np.zeros(node.detail.shape[1], bool)
                reached[node.detail.indices[mine.repeat(np.diff(node.detail.indptr))]] = True
                parts: list[Any] = np.split(
                    reached, np.cumsum([len(live[i]) for i in node.operands])[:-1]
                )
            else:
                parts = [mine if node.kind == "map" else mine.any()] * len(node.operands)
            for operand, part in zip(node.operands, parts, strict=True):
                live[operand] |= part
        return live


def selection(picked: np.ndarray, size: int) -> Any:
    """The matrix that takes these entries from a vector."""
    count = picked.size
    return sparse.csr_array((np.ones(count), picked.ravel(), np.arange(count + 1)), (count, size))


def row_maxima(matrix: Any, values: np.ndarray, empty: float) -> np.ndarray:
    """For each row of a CSR matrix, the largest of the values at its columns."""
    maxima, filled = np.full(matrix.shape[0], empty, float), np.diff(matrix.indptr) > 0
    if filled.any():
        maxima[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return maxima
