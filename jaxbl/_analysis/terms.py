"""A graph's outputs as constant weights times terms, which are the entries of its other nodes."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbl._analysis.degree import node_degrees
from jaxbl._jaxpr.graph import Graph, Node


def weights(graph: Graph) -> dict[int, Any]:
    """For each node that is not linear and that sums lead to: an (outputs, entries) matrix."""
    last = len(graph.nodes) - 1
    found = {last: sparse.eye_array(graph.nodes[last].size, format="csr")}
    for index, node in reversed(list(enumerate(graph.nodes))):
        if node.kind == "linear" and index in found:
            passed, start = sparse.csc_array(found.pop(index) @ node.detail), 0
            for operand in node.operands:
                part = passed[:, start : (start := start + graph.nodes[operand].size)]
                if part.nnz:
                    found[operand] = sparse.csr_array(found.get(operand, 0) + part)
    return found


class Affine(NamedTuple):
    """slopes @ variables + offsets, for the outputs that are `known` to be just that."""

    slopes: Any
    offsets: np.ndarray
    known: np.ndarray


def affine(graph: Graph) -> Affine:
    size = graph.nodes[-1].size
    slopes, offsets = sparse.csr_array((size, graph.variables)), np.zeros(size)
    known = np.ones(size, bool)
    for index, matrix in weights(graph).items():
        node = graph.nodes[index]
        if node.kind == "variable":
            slopes += matrix @ sparse.eye_array(node.size, graph.variables, k=node.detail)
        elif node.kind == "constant":
            offsets += matrix @ node.detail
        else:
            known &= np.diff(matrix.indptr) == 0
    finite = np.isfinite(offsets + abs(slopes).sum(1))
    return Affine(sparse.csr_array(slopes), offsets, known & finite)


def hessian(graph: Graph, counted: np.ndarray) -> np.ndarray:
    """That of a small quadratic output in the `counted` variables. What is not constant is NaN."""
    picks = np.eye(graph.variables)[:, counted]

    def slopes_of(node: Node, operands: list[np.ndarray]) -> np.ndarray:
        if node.kind == "variable":
            return picks[node.detail :][: node.size]
        if node.kind == "linear":
            return node.detail @ np.vstack(operands)
        moving = any(operand.any() for operand in operands)
        return np.full((node.size, picks.shape[1]), np.nan if moving else 0.0)

    slopes, degrees = graph.propagate(slopes_of), node_degrees(graph, counted)
    found = np.zeros((picks.shape[1],) * 2)
    for index, matrix in weights(graph).items():
        node, weight = graph.nodes[index], matrix.toarray()[0]
        if (curved := (degrees[index] > 1) & (weight != 0)).any():
            if node.kind != "map" or node.detail[0] not in ("mul", "power"):
                return found + np.nan
            first, second = (slopes[node.operands[i]][curved] for i in (0, -1))
            found += first.T @ (weight[curved, None] * second)
    return found + found.T
