"""Give long sums and kinks variables of their own, which makes a function sparse and smooth.

A cost of the total flow on a link couples every pair of flows on it. With the total as a variable
and one linear row to define it, the Hessian has one entry. A maximum that is to be kept small
becomes a variable that lies above each of its pieces.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._analysis import sparsity
from jaxbl._analysis.curvature import RISING
from jaxbl._analysis.degree import node_degrees
from jaxbl._arrays import concatenate
from jaxbl._jaxpr.graph import Graph, Node, selection
from jaxbl._jaxpr.listing import Listing, Operation

# 1 for a kink that is the largest of its pieces, and -1 for the smallest.
SENSES = {"abs": 1, "norm": 1, "relu": 1, "max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_LONG = 6  # a sum of fewer variables fills less of the Hessian than its own row would cost


def long_sums(graph: Graph, counted: np.ndarray, candidates: Any) -> list[int]:
    """The `candidates` that condense many `counted` variables, and that reach a curved term."""
    degrees = [degree.max(initial=0) for degree in node_degrees(graph, counted)]
    curved: set[int] = set()
    for index, node in reversed(list(enumerate(graph.nodes))):
        for pair in sparsity.interacting(node):
            curved.update(pair if all(degrees[i] for i in pair) else ())
        curved.update(node.operands if index in curved else ())

    patterns: list[Any] = []
    chosen = []
    for index, node in enumerate(graph.nodes):
        affine = index in curved and degrees[index] == 1
        pattern = sparsity.dependence(node, [patterns[i] for i in node.operands if affine], counted)
        if index in candidates and len(np.unique(pattern.indices)) >= _LONG * node.size > 0:
            chosen.append(index)
            pattern = sparsity.dependence(node, [], counted)
        patterns.append(pattern)
    return chosen


def kink_name(node: Node) -> str | None:
    name = node.detail[0] if node.kind in ("map", "opaque") and node.detail else None
    return name if name in SENSES else None


def _slopes(node: Node, ranges: list[np.ndarray]) -> list[tuple[Any, Any]]:
    """For each operand of a map: where the result may rise with it, and where it may fall."""
    (name, exponent), either = node.detail, (True, True)
    signs = [(ranges[operand][1] > 0, ranges[operand][0] < 0) for operand in node.operands]
    if name in RISING:
        return [(True, False)] * len(signs)
    if name == "select_n":
        return [either] + [(True, False)] * (len(signs) - 1)
    if name == "power":
        rising, even = np.greater(exponent, 0), np.equal(exponent, 2)
        return [(signs[0][0] | ~even, signs[0][1] | ~rising)]
    if name == "mul":
        return signs[::-1]
    return [signs[1], either] if name == "div" else [either] * len(signs)


def epigraphs(
    graph: Graph, minimised: int, candidates: Any, ranges: list[np.ndarray], norms: Any = ()
) -> list[int]:
    """The kinks that the first `minimised` outputs press onto their pieces, and no others read.

    `ranges` has the intervals of the nodes' values. The nodes that are `norms` count as kinks.
    """
    # For each entry: whether a rise in it may raise, and may lower, what is to be kept small.
    effects = [np.zeros((2, node.size), bool) for node in graph.nodes]
    effects[-1][0], effects[-1][1, minimised:] = True, True
    chosen = []
    for index, node in reversed(list(enumerate(graph.nodes))):
        own, kink = effects[index], "norm" if index in norms else kink_name(node)
        if kink and index in candidates and own.any() and not own[int(SENSES[kink] > 0)].any():
            chosen.append(index)
        if node.kind == "linear":
            passed = (node.detail > 0).T @ own.T + (node.detail < 0).T @ own[::-1].T
            sizes = [graph.nodes[operand].size for operand in node.operands]
            parts = np.split(passed.T, np.cumsum(sizes)[:-1], 1)
        elif node.kind == "map":
            parts = [own & up | own[::-1] & down for up, down in _slopes(node, ranges)]
        else:
            parts = [own.any(1, keepdims=True) if kink else own.any()] * len(node.operands)
        for operand, part in zip(node.operands, parts, strict=True):
            effects[operand] |= part
    return chosen


def _pieces(node: Node) -> tuple[Any, Any]:
    """Matrices that give a kink's pieces from its operands, and the result that each belongs to."""
    name, eye = kink_name(node), sparse.eye_array(node.size)
    if node.kind == "opaque":
        return sparse.eye_array(len(node.detail[1])), selection(node.detail[1], node.size)
    factors = {"abs": [[1], [-1]], "relu": [[1], [0]]}.get(str(name), np.eye(2))
    return sparse.kron(factors, eye), sparse.vstack([eye, eye])


class Lifted:
    """A function with some of its intermediate values as further variables.

    The new variables are changes in those values, and come after the others. The rows that tie
    them down come after the other outputs. At 0 the function keeps its values.

    Attributes:
        equality: For each new row, whether it defines a sum. The others bound a kink by a piece.
    """

    def __init__(
        self, listing: Listing, graph: Graph, values: dict[int, int], chosen: Sequence[int]
    ) -> None:
        self.listing, self.size = listing, 0
        self._lifts: dict[int, tuple[slice, Any]] = {}
        nodes: list[Node] = []
        renamed: dict[int, int] = {}
        tied, blocks, equality = [], [], [np.zeros(0, bool)]
        for index, node in enumerate(graph.nodes):
            nodes.append(node._replace(operands=tuple(renamed[i] for i in node.operands)))
            if index in chosen:
                kink, eye = kink_name(node), sparse.eye_array(node.size)
                pieces, results = _pieces(node) if kink else (eye, eye)
                blocks.append(SENSES.get(str(kink), 1) * sparse.hstack([pieces, -results]))
                tied += [*(nodes[-1].operands if kink else [len(nodes) - 1]), len(nodes)]
                equality.append(np.full(pieces.shape[0], kink is None))
                span = slice(self.size, self.size + node.size)
                self._lifts[values[index]] = (span, sparse.coo_array(blocks[-1]) if kink else None)
                nodes.append(Node("variable", node.size, detail=graph.variables + self.size))
                self.size += node.size
            renamed[index] = len(nodes) - 1
        matrix = sparse.csr_array(sparse.block_diag([sparse.eye_array(nodes[-1].size), *blocks]))
        matrix.eliminate_zeros()
        nodes.append(Node.linear(matrix, len(nodes) - 1, *tied))
        self.graph = Graph(tuple(nodes), graph.variables + self.size)
        self.equality = np.concatenate(equality)

    @property
    def lifted(self) -> list[int]:
        """The listing's values that have become variables."""
        return list(self._lifts)

    def __call__(self, inputs: Sequence[Array], changes: Array) -> Array:
        """The outputs and then the new rows. Only derivatives see `changes`."""
        ties, changes = [], changes - jax.lax.stop_gradient(changes)

        def step(operation: Operation, operands: list[Any]) -> list[Array]:
            results = zip(operation.results, operation.apply(operands), strict=True)
            return [lift(n, value, operands) if n in self._lifts else value for n, value in results]

        def lift(number: int, value: Array, operands: list[Any]) -> Array:
            span, matrix = self._lifts[number]
            change = changes[span].reshape(value.shape).astype(value.dtype)
            lifted = jax.lax.stop_gradient(value) + change
            if matrix is None:
                ties.append((value - lifted).ravel().astype(changes.dtype))
                return lifted
            parts = jnp.broadcast_arrays(*operands)
            terms = concatenate([part.ravel().astype(changes.dtype) for part in (*parts, lifted)])
            terms = terms[matrix.col] * matrix.data.astype(changes.dtype)
            ties.append(jax.ops.segment_sum(terms, matrix.row, matrix.shape[0]))
            return lifted

        return concatenate([self.listing.run(inputs, step)[0], *ties])
