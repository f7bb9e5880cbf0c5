"""Polynomial degrees, which tell linear and quadratic programs from the rest."""

from typing import Any

import numpy as np

from jaxbl._jaxpr.graph import Graph, Node, row_maxima


def degrees(graph: Graph, counted: np.ndarray) -> np.ndarray:
    """An upper bound on each output's degree in the `counted` variables; inf for no polynomial."""
    return node_degrees(graph, counted)[-1]


def node_degrees(graph: Graph, counted: np.ndarray) -> list[np.ndarray]:
    """The same for every node."""

    def rule(node: Node, operands: list[np.ndarray]) -> np.ndarray:
        if node.kind == "variable":
            return counted[node.detail :][: node.size].astype(float)
        if node.kind == "linear":
            return row_maxima(node.detail, np.concatenate(operands), 0)
        if node.kind == "map":
            return _of_map(operands, *node.detail)
        highest = [operand.max(initial=0) for operand in operands]
        if node.kind == "product":
            return np.full(node.size, sum(highest))
        if node.kind == "mixing" and not any(highest[node.detail :]):
            return np.full(node.size, max(highest))
        return np.full(node.size, np.inf if any(highest) else 0)

    return graph.propagate(rule)


def _of_map(operands: list[np.ndarray], name: str, exponent: Any) -> np.ndarray:
    first, highest = operands[0], np.max(operands, axis=0)
    if name == "mul":
        return first + operands[1]
    if name == "div":
        return np.where(operands[1] == 0, first, np.inf)
    if name == "select_n":
        return np.where(first == 0, highest, np.inf)
    factor: Any = np.inf
    if exponent is not None:
        factor = np.where((exponent > 0) & (exponent % 1 == 0), exponent, np.inf)
    return highest * np.where(highest == 0, 1, factor)


def has_constant_hessian(graph: Graph, counted: np.ndarray) -> bool:
    """Whether no other variable, and no data, multiplies a square of the `counted` variables.

    The function must be quadratic in those.
    """
    degree = node_degrees(graph, counted)
    # For each entry: the highest degree at which its coefficient varies, or -inf if none does.
    varying: list[np.ndarray] = []
    for node, own in zip(graph.nodes, degree, strict=True):
        operands = [varying[i] for i in node.operands]
        if node.kind == "linear":
            highest = row_maxima(node.detail, np.concatenate(operands), -np.inf)
        elif not operands:
            highest = np.where((own == 0) & (node.kind != "constant"), 0, -np.inf)
        else:
            # One factor's varying coefficient meets the full degree of the others.
            if node.kind != "map":
                operands = [operand.max(initial=-np.inf) for operand in operands]
            factors = [
                degree[i] if node.kind == "map" else degree[i].max(initial=0) for i in node.operands
            ]
            with np.errstate(invalid="ignore"):
                highest = np.max([own - d + v for d, v in zip(factors, operands, strict=True)], 0)
        varying.append(highest)
    return bool((varying[-1] < 2).all())
