"""Find second-order cones, which are convex sets of functions that are not smooth or not convex."""

from typing import NamedTuple

import numpy as np

from jaxbl._analysis import terms
from jaxbl._analysis.degree import node_degrees
from jaxbl._jaxpr.graph import Graph, Node


class Cone(NamedTuple):
    """Rows that say squares <= a × b, where a and b are affine and never negative."""

    product: int  # the node of a × b
    rows: tuple[int, ...]
    entries: tuple[int, ...]  # of that node, one for each row


def _factors(node: Node) -> tuple[int, ...]:
    name, exponent = node.detail if node.kind == "map" else ("", 0)
    if name == "power" and np.all(np.equal(exponent, 2)):
        return node.operands * 2
    return node.operands if name == "mul" else ()


def _sorted_terms(
    graph: Graph, degrees: list[np.ndarray], values: list[np.ndarray]
) -> tuple[np.ndarray, list[tuple[int, np.ndarray, np.ndarray]]]:
    """How many terms of each output are no squares, and which of those are such products."""
    others, products = np.zeros(graph.nodes[-1].size, int), []
    for index, matrix in terms.weights(graph).items():
        matrix = matrix.tocoo()
        rows, entries, up = matrix.row, matrix.col, matrix.data > 0
        low, high = np.broadcast_to(values[index], (2, graph.nodes[index].size))[:, entries]
        square = (degrees[index][entries] == 0) & np.where(up, low >= 0, high <= 0)
        if factors := _factors(graph.nodes[index]):
            affine = np.all([degrees[factor][entries] == 1 for factor in factors], 0)
            positive = np.all([values[factor][0][entries] >= 0 for factor in factors], 0)
            square |= affine & up & (factors[0] == factors[1])
            product = affine & positive & ~up
            products.append((index, rows[product], entries[product]))
        np.add.at(others, rows[~square], 1)
    return others, products


def rotated(graph: Graph, counted: np.ndarray, values: list[np.ndarray]) -> list[Cone]:
    """Among the outputs, given the intervals of all nodes' `values`."""
    others, products = _sorted_terms(graph, node_degrees(graph, counted), values)
    cones = []
    for index, rows, entries in products:
        if (alone := others[rows] == 1).any():
            cones.append(Cone(index, *(tuple(a[alone].tolist()) for a in (rows, entries))))
    return cones


def norms(graph: Graph, counted: np.ndarray, values: list[np.ndarray]) -> set[int]:
    """The nodes that are roots of sums of squares of affine terms."""
    degrees, found = node_degrees(graph, counted), set()
    for index, node in enumerate(graph.nodes):
        root = node.kind == "map" and node.detail[0] == "power"
        if root and np.all(np.equal(node.detail[1], 0.5)) and degrees[index].any():
            inner = graph._replace(nodes=graph.nodes[: node.operands[0] + 1])
            if not _sorted_terms(inner, degrees, values)[0].any():
                found.add(index)
    return found
