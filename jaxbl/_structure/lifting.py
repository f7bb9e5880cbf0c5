"""Give long sums a variable of their own, where that keeps a Hessian sparse.

A cost of the total flow on a link couples every pair of flows on it. With the total as a variable
and one linear row to define it, the Hessian has one entry.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._structure import sparsity
from jaxbl._structure.degree import node_degrees
from jaxbl._structure.graph import Graph, Node
from jaxbl._structure.listing import Listing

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


class Lifted:
    """A function with some of its intermediate values as further variables.

    The new variables are changes in those values, and come after the others. The rows that tie
    them down come after the other outputs. At 0 the function keeps its values.
    """

    def __init__(
        self, listing: Listing, graph: Graph, values: dict[int, int], sums: Sequence[int]
    ) -> None:
        self.listing = listing
        self.spans: dict[int, slice] = {}
        self.size = 0
        nodes: list[Node] = []
        renamed: dict[int, int] = {}
        ties = []
        for index, node in enumerate(graph.nodes):
            nodes.append(node._replace(operands=tuple(renamed[i] for i in node.operands)))
            if index in sums:
                self.spans[values[index]] = slice(self.size, self.size + node.size)
                nodes.append(Node("variable", node.size, (), graph.variables + self.size))
                self.size += node.size
                ties += [len(nodes) - 2, len(nodes) - 1]
            renamed[index] = len(nodes) - 1
        blocks = [sparse.kron([[1, -1]], sparse.eye_array(nodes[i].size)) for i in ties[::2]]
        matrix = sparse.csr_array(sparse.block_diag([sparse.eye_array(nodes[-1].size), *blocks]))
        matrix.eliminate_zeros()
        nodes.append(Node("linear", matrix.shape[0], (len(nodes) - 1, *ties), matrix))
        self.graph = Graph(tuple(nodes), graph.variables + self.size)

    def __call__(self, inputs: Sequence[Array], changes: Array) -> Array:
        """The outputs and then the new rows. Only derivatives see `changes`."""
        ties, changes = [], changes - jax.lax.stop_gradient(changes)

        def intercept(number: int, value: Array) -> Array:
            if number not in self.spans:
                return value
            change = changes[self.spans[number]].reshape(value.shape).astype(value.dtype)
            lifted = jax.lax.stop_gradient(value) + change
            ties.append((value - lifted).ravel().astype(changes.dtype))
            return lifted

        return jnp.concatenate([self.listing.evaluate(inputs, intercept), *ties])
